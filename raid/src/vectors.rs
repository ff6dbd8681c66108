//! Compiling one plain loop for each instruction set, to choose from at run time.
//!
//! NEON needs no variant: every 64-bit ARM processor has it, so the portable code uses it.

/// The variants of an `#[inline(always)]` function that can run here, by name, the fastest first.
macro_rules! variants {
    (fn $portable:ident($($argument:ident: $kind:ty),*) $(-> $output:ty)?) => {{
        let mut variants: Vec<(&str, fn($($kind),*) $(-> $output)?)> = Vec::new();
        #[cfg(target_arch = "x86_64")]
        #[allow(unsafe_code)]
        {
            #[target_feature(enable = "avx512f")]
            fn avx512($($argument: $kind),*) $(-> $output)? {
                $portable($($argument),*)
            }
            #[target_feature(enable = "avx2")]
            fn avx2($($argument: $kind),*) $(-> $output)? {
                $portable($($argument),*)
            }
            if is_x86_feature_detected!("avx512f") {
                // SAFETY: the processor has just said that it has these instructions.
                variants.push(("avx512", |$($argument),*| unsafe { avx512($($argument),*) }));
            }
            if is_x86_feature_detected!("avx2") {
                // SAFETY: as above.
                variants.push(("avx2", |$($argument),*| unsafe { avx2($($argument),*) }));
            }
        }
        variants.push(("portable", $portable));
        variants
    }};
}

pub(crate) use variants;
