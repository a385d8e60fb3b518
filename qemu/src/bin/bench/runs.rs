//! Running contenders in turn, so that a change in the host's load falls on all of them.

use std::sync::Mutex;
use std::thread;

pub type Contender<'a, T> = &'a (dyn Fn() -> T + Sync);

/// For the wall clock.
pub fn one_by_one<T: Send, const N: usize>(runs: usize, contenders: [Contender<T>; N]) -> [Vec<T>; N] {
    in_turn(1, runs, contenders)
}

/// For the instruction clock.
pub fn in_pairs<T: Send, const N: usize>(runs: usize, contenders: [Contender<T>; N]) -> [Vec<T>; N] {
    in_turn(2, runs, contenders)
}

fn in_turn<T: Send, const N: usize>(
    threads: usize,
    runs: usize,
    contenders: [Contender<T>; N],
) -> [Vec<T>; N] {
    let results = contenders.map(|_| Mutex::new(Vec::new()));
    let turns = Mutex::new((0..runs).flat_map(|_| 0..N));
    let next = || turns.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while let Some(index) = next() {
                    let result = contenders[index]();
                    results[index].lock().unwrap().push(result);
                }
            });
        }
    });
    results.map(|results| results.into_inner().unwrap())
}
