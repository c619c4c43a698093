#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    zshard::cluster::feed_bus(input);
});
