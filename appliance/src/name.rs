//! The names that users give to arrays, volumes and hosts.

const MAX_NAME_BYTES: usize = 63;

/// Allows only what means nothing but itself in a URL, a shell, a label and a terminal.
pub fn check(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if starts_well && name.len() <= MAX_NAME_BYTES && name.bytes().all(is_plain) {
        return Ok(());
    }
    let shown: String = name.chars().take(2 * MAX_NAME_BYTES).collect();
    Err(format!(
        "{shown:?} is not a name: use at most {MAX_NAME_BYTES} ASCII letters, digits, `-`, `_` \
         and `.`, and start with a letter or a digit"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_names_pass() {
        for name in ["vol0", "007", "pvc-1f.Data_2", &"a".repeat(63)] {
            assert_eq!(check(name), Ok(()));
        }
        for name in ["", "-f", "..", "a/b", "a b", "a\"", "é", "a\x1b[2J", &"a".repeat(64)] {
            assert!(!check(name).unwrap_err().contains('\x1b'));
        }
    }
}
