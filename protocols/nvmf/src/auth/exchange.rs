//! Diffie-Hellman in the groups of RFC 7919.
//!
//! The groups of 6,144 and 8,192 bits are left out: they would keep other hosts waiting for too long.

use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, Odd};

/// More than RFC 7919 asks of a short exponent in any of these groups.
const EXPONENT_BYTES: usize = 48;
const GENERATOR: u8 = 2;

/// One side's part in an exchange.
pub(super) struct Exchange {
    group: BoxedMontyParams,
    exponent: BoxedUint,
}

impl Exchange {
    /// The identifiers of the groups, cheapest first.
    pub const GROUPS: [u8; 3] = [1, 2, 3];

    /// Begins an exchange in one of [`Self::GROUPS`].
    pub fn new(group: u8) -> Self {
        let prime = PRIMES[usize::from(group) - 1];
        let prime = BoxedUint::from_str_radix_vartime(prime, 16).expect("hexadecimal");
        Self {
            group: BoxedMontyParams::new_vartime(Odd::new(prime).expect("an odd prime")),
            exponent: BoxedUint::from_be_slice_vartime(&super::secret::random_bytes(
                EXPONENT_BYTES,
            )),
        }
    }

    /// The value to send.
    pub fn public_value(&self) -> Vec<u8> {
        let bits = self.group.bits_precision();
        self.raise(BoxedUint::from_be_slice(&[GENERATOR], bits).expect("one byte fits"))
    }

    /// The secret shared with whoever sent `value`, unless that value would give the secret away.
    pub fn shared_secret(&self, value: &[u8]) -> Option<Vec<u8>> {
        let value = BoxedUint::from_be_slice(value, self.group.bits_precision()).ok()?;
        let one = BoxedUint::one();
        (value > one && value < self.group.modulus().wrapping_sub(&one)).then(|| self.raise(value))
    }

    fn raise(&self, base: BoxedUint) -> Vec<u8> {
        BoxedMontyForm::new(base, &self.group).pow(&self.exponent).retrieve().to_be_bytes().into()
    }
}

/// ffdhe2048, ffdhe3072 and ffdhe4096.
const PRIMES: [&str; 3] = [
    "FFFFFFFFFFFFFFFFADF85458A2BB4A9AAFDC5620273D3CF1D8B9C583CE2D3695A9E13641146433FBCC939DCE\
     249B3EF97D2FE363630C75D8F681B202AEC4617AD3DF1ED5D5FD65612433F51F5F066ED0856365553DED1AF3\
     B557135E7F57C935984F0C70E0E68B77E2A689DAF3EFE8721DF158A136ADE73530ACCA4F483A797ABC0AB182\
     B324FB61D108A94BB2C8E3FBB96ADAB760D7F4681D4F42A3DE394DF4AE56EDE76372BB190B07A7C8EE0A6D70\
     9E02FCE1CDF7E2ECC03404CD28342F619172FE9CE98583FF8E4F1232EEF28183C3FE3B1B4C6FAD733BB5FCBC\
     2EC22005C58EF1837D1683B2C6F34A26C1B2EFFA886B423861285C97FFFFFFFFFFFFFFFF",
    "FFFFFFFFFFFFFFFFADF85458A2BB4A9AAFDC5620273D3CF1D8B9C583CE2D3695A9E13641146433FBCC939DCE\
     249B3EF97D2FE363630C75D8F681B202AEC4617AD3DF1ED5D5FD65612433F51F5F066ED0856365553DED1AF3\
     B557135E7F57C935984F0C70E0E68B77E2A689DAF3EFE8721DF158A136ADE73530ACCA4F483A797ABC0AB182\
     B324FB61D108A94BB2C8E3FBB96ADAB760D7F4681D4F42A3DE394DF4AE56EDE76372BB190B07A7C8EE0A6D70\
     9E02FCE1CDF7E2ECC03404CD28342F619172FE9CE98583FF8E4F1232EEF28183C3FE3B1B4C6FAD733BB5FCBC\
     2EC22005C58EF1837D1683B2C6F34A26C1B2EFFA886B4238611FCFDCDE355B3B6519035BBC34F4DEF99C0238\
     61B46FC9D6E6C9077AD91D2691F7F7EE598CB0FAC186D91CAEFE130985139270B4130C93BC437944F4FD4452\
     E2D74DD364F2E21E71F54BFF5CAE82AB9C9DF69EE86D2BC522363A0DABC521979B0DEADA1DBF9A42D5C4484E\
     0ABCD06BFA53DDEF3C1B20EE3FD59D7C25E41D2B66C62E37FFFFFFFFFFFFFFFF",
    "FFFFFFFFFFFFFFFFADF85458A2BB4A9AAFDC5620273D3CF1D8B9C583CE2D3695A9E13641146433FBCC939DCE\
     249B3EF97D2FE363630C75D8F681B202AEC4617AD3DF1ED5D5FD65612433F51F5F066ED0856365553DED1AF3\
     B557135E7F57C935984F0C70E0E68B77E2A689DAF3EFE8721DF158A136ADE73530ACCA4F483A797ABC0AB182\
     B324FB61D108A94BB2C8E3FBB96ADAB760D7F4681D4F42A3DE394DF4AE56EDE76372BB190B07A7C8EE0A6D70\
     9E02FCE1CDF7E2ECC03404CD28342F619172FE9CE98583FF8E4F1232EEF28183C3FE3B1B4C6FAD733BB5FCBC\
     2EC22005C58EF1837D1683B2C6F34A26C1B2EFFA886B4238611FCFDCDE355B3B6519035BBC34F4DEF99C0238\
     61B46FC9D6E6C9077AD91D2691F7F7EE598CB0FAC186D91CAEFE130985139270B4130C93BC437944F4FD4452\
     E2D74DD364F2E21E71F54BFF5CAE82AB9C9DF69EE86D2BC522363A0DABC521979B0DEADA1DBF9A42D5C4484E\
     0ABCD06BFA53DDEF3C1B20EE3FD59D7C25E41D2B669E1EF16E6F52C3164DF4FB7930E9E4E58857B6AC7D5F42\
     D69F6D187763CF1D5503400487F55BA57E31CC7A7135C886EFB4318AED6A1E012D9E6832A907600A918130C4\
     6DC778F971AD0038092999A333CB8B7A1A1DB93D7140003C2A4ECEA9F98D0ACC0A8291CDCEC97DCF8EC9B55A\
     7F88A46B4DB5A851F44182E1C68A007E5E655F6AFFFFFFFFFFFFFFFF",
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_sides_agree_and_weak_values_are_refused() {
        for (group, bytes) in Exchange::GROUPS.into_iter().zip([256, 384, 512]) {
            let (ours, theirs) = (Exchange::new(group), Exchange::new(group));
            let secret = ours.shared_secret(&theirs.public_value()).unwrap();
            assert_eq!(secret.len(), bytes);
            assert_eq!(Some(secret), theirs.shared_secret(&ours.public_value()));

            let mut minus_one = ours.group.modulus().to_be_bytes().to_vec();
            minus_one[bytes - 1] -= 1;
            for weak in [&[][..], &[0], &[1], &minus_one, &vec![0xff; bytes], &[1; 600]] {
                assert_eq!(ours.shared_secret(weak), None);
            }
        }
    }
}
