//! The functions that stretch a passphrase, and the limits on what a header may make them cost.

use std::sync::OnceLock;

use argon2::{Argon2, Block, Params, Version};
use rayon::prelude::*;
use zeroize::Zeroize;

use super::checks::{checked_hash, within};
use super::secret::{STACK_TO_WIPE, Secret};
use crate::error::Result;
use crate::format::digest::Algorithm;

// cryptsetup aims at two seconds. These limits allow about ten times what it picks on a fast
// machine, or more, and keep a damaged count from passing for a hang.
const MAX_ITERATIONS: u64 = 200_000_000;
const MAX_PASSES: u64 = 1_000_000;
/// Memory times passes.
const MAX_WORK_KIB: u64 = 256 << 20;
/// cryptsetup's own limit.
const MAX_MEMORY_KIB: u64 = 4 << 20;
/// cryptsetup stops at 4.
const MAX_LANES: u64 = 16;
pub const LOWER_COST: &str = "lower the cost with cryptsetup luksConvertKey --pbkdf-memory";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pbkdf2 {
    hash: Algorithm,
    iterations: u32,
    salt: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kdf {
    Pbkdf2(Pbkdf2),
    Argon2 { variant: argon2::Algorithm, cost: Params, salt: Vec<u8> },
}

impl Pbkdf2 {
    pub fn new(hash: &str, iterations: u64, salt: Vec<u8>) -> Result<Self> {
        let iterations = within("the PBKDF2 iteration count", iterations, 1..=MAX_ITERATIONS)?;
        Ok(Self { hash: checked_hash(hash)?, iterations, salt })
    }

    pub fn derive(&self, passphrase: &[u8], size: usize) -> Secret {
        let derive = match self.hash {
            Algorithm::Sha1 => pbkdf2::pbkdf2_hmac::<sha1::Sha1>,
            Algorithm::Sha224 => pbkdf2::pbkdf2_hmac::<sha2::Sha224>,
            Algorithm::Sha256 => pbkdf2::pbkdf2_hmac::<sha2::Sha256>,
            Algorithm::Sha384 => pbkdf2::pbkdf2_hmac::<sha2::Sha384>,
            Algorithm::Sha512 => pbkdf2::pbkdf2_hmac::<sha2::Sha512>,
        };
        let mut key = Secret::new(vec![0; size]);
        derive(passphrase, &self.salt, self.iterations, &mut key);
        key
    }
}

impl Kdf {
    pub fn argon2(
        variant: argon2::Algorithm,
        memory_kib: u64,
        passes: u64,
        lanes: u64,
        salt: Vec<u8>,
    ) -> Result<Self> {
        let lanes = within("the Argon2 lane count", lanes, 1..=MAX_LANES)?;
        let memory = within("the Argon2 memory in KiB", memory_kib, 8..=MAX_MEMORY_KIB)?;
        let passes = within("the Argon2 pass count", passes, 1..=MAX_PASSES.min(MAX_WORK_KIB / memory_kib))?;
        let cost = Params::new(memory, passes, lanes, None).map_err(rejected)?;
        Ok(Self::Argon2 { variant, cost, salt })
    }

    pub fn memory_kib(&self) -> u64 {
        match self {
            Self::Pbkdf2(_) => 0,
            Self::Argon2 { cost, .. } => cost.m_cost().into(),
        }
    }

    pub fn derive(&self, passphrase: &[u8], size: usize) -> Result<Secret> {
        match self {
            Self::Pbkdf2(pbkdf2) => Ok(pbkdf2.derive(passphrase, size)),
            Self::Argon2 { variant, cost, salt } => {
                run_argon2(&Argon2::new(*variant, Version::V0x13, cost.clone()), passphrase, salt, size)
            }
        }
    }
}

static THREAD_START: OnceLock<fn()> = OnceLock::new();

/// Has each of Argon2's threads call `prepare` before it works.
pub fn on_thread_start(prepare: fn()) {
    THREAD_START.get_or_init(|| prepare);
}

fn run_argon2(argon2: &Argon2, passphrase: &[u8], salt: &[u8], size: usize) -> Result<Secret> {
    let blocks = argon2.params().block_count();
    let mut memory = Vec::new();
    memory.try_reserve_exact(blocks).map_err(|_| {
        error!(System, "cannot allocate the {blocks} KiB that Argon2 needs").advice(LOWER_COST)
    })?;
    // A pool of our own, because the global one panics when it cannot start and never ends.
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(cpus.min(argon2.params().p_cost() as usize))
        .start_handler(|_| THREAD_START.get().into_iter().for_each(|prepare| prepare()))
        .build()
        .map_err(|cause| error!(System, "cannot start Argon2's threads: {cause}"))?;
    let mut key = Secret::new(vec![0; size]);
    let outcome = pool.install(|| {
        // Faulting the pages in and wiping them cost as much as a pass, so the threads share that too.
        memory.par_extend(rayon::iter::repeat_n(Block::new(), blocks));
        let outcome = argon2.hash_password_into_with_memory(passphrase, salt, &mut key, &mut memory);
        memory.par_iter_mut().for_each(Block::zeroize);
        zeroize::zeroize_stack::<STACK_TO_WIPE>();
        outcome
    });
    outcome.map(|()| key).map_err(rejected)
}

fn rejected(cause: argon2::Error) -> crate::error::Error {
    error!(Invalid, "Argon2 rejects the parameters: {cause}")
}
