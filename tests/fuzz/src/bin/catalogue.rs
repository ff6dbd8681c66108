//! Runs [`remora_fuzz::catalogue`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    remora_fuzz::catalogue(input);
});
