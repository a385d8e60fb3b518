//! What the targets share. Their bodies are in slotinit's `src/fuzz`, where the parsers can be reached.

/// Under cargo-fuzz, a libFuzzer target. Otherwise, a program that replays its standard input.
#[macro_export]
macro_rules! target {
    ($body:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| slotinit::fuzz::$body(input));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            let mut input = Vec::new();
            std::io::Read::read_to_end(&mut std::io::stdin(), &mut input)?;
            slotinit::fuzz::$body(&input);
            Ok(())
        }
    };
}
