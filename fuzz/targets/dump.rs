#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    zshard_fuzz::drivers::dump(input);
});
