"""The check for import circles, on made-up crates."""

import pytest

from import_cycles import main


def check(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text + "\nstruct Last;")
    return main([str(folder)])


def check_lower_layer(folder, text):
    """`upper` imports `lower`, whose `inner` module has the text."""
    files = {
        "lib.rs": "mod lower; mod upper; mod other; use std::sync::atomic; pub use upper::Upper;",
        "upper.rs": "use crate::lower::Lower;",
        "other.rs": "",
        "lower/mod.rs": "mod inner; mod peer; pub use peer::Lower;",
        "lower/peer.rs": "",
        "lower/inner.rs": text,
    }
    return check(folder, files)


@pytest.mark.parametrize(
    "text",
    [
        "use crate::upper::Upper;",
        "use super::super::upper;",
        "use crate::{other::{self, A as B}, upper::{C, *},};",
        "use crate::Upper;",
        "use super::Lower;",
        "use super::*;",
        "fn f<'a>(_: &'a str) { let _ = '\"'; crate::upper::g::<u8>(\"\") }",
        "mod inline { use super::Own; }",
        "#[cfg(test)] mod tests { fn f() {} } use crate::upper::Upper;",
        "struct S { #[cfg(test)] a: u8, b: crate::upper::Upper }",
    ],
)
def test_an_import_that_leads_back_up_fails(folder, capsys, text):
    assert check_lower_layer(folder, text) == 1
    assert "inner.rs imports crate::" in capsys.readouterr().out


@pytest.mark.parametrize(
    "text",
    [
        "use super::peer::Lower; use crate::other::Other;",
        "use crate::atomic::{AtomicU8, Ordering};",
        "pub(super) fn f() {} pub(in crate::lower) fn g() {}",
        '/// [`crate::Upper`]\nconst A: &str = "crate::upper"; const B: &str = r#""crate::upper"#;',
        "#[cfg(test)] mod tests { use super::*; use crate::upper::Upper; }",
        "#[cfg(test)] fn f<A, B>(a: u8) -> crate::Upper { crate::upper::g() }",
    ],
)
def test_what_makes_no_circle_passes(folder, text):
    assert check_lower_layer(folder, text) == 0


def test_each_step_of_a_longer_circle_is_named(folder, capsys):
    steps = {"a": "b", "b": "c", "c": "a"}
    files = {f"{name}.rs": f"use crate::{other}::T;" for name, other in steps.items()}
    assert check(folder, {"main.rs": "mod a; mod b; mod c;", **files}) == 1
    printed = capsys.readouterr().out
    assert all(f"{name}.rs imports crate::{other}::T" in printed for name, other in steps.items())
