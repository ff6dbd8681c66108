use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use remora_drives::Size;

use super::limits::MAX_FILE_BYTES;
use super::*;
use crate::error::{Code, Error, Result};

const ARRAY: &str = "arrays:\n  - name: main\n    drives: [a.img, b.img, c.img]\n";
const HOST: &str = "hosts:\n  - name: db1\n    iqn: iqn.2000-01.test:db1\n";

fn parse(rest: &str) -> Result<Config> {
    Config::from_bytes(format!("{ARRAY}{rest}").as_bytes(), Path::new("/etc/x.yaml"))
}

#[track_caller]
fn assert_refused(rest: &str, line: u64, advice: &str) {
    let Error { code, message } = parse(rest).unwrap_err();
    assert_eq!(code, Code::Invalid);
    let is_located = message.starts_with(&format!("/etc/x.yaml:{line}: "));
    assert!(is_located && message.contains(advice) && !message.contains('\n'), "{message}");
}

#[test]
fn only_arrays_are_required_and_paths_start_at_the_file() {
    let config = parse("").unwrap();
    assert_eq!(config.arrays[0].drives[1].value, "/etc/b.img");
    assert_eq!(config.control.socket, Path::new("/etc/remora.sock"));
    assert_eq!(config.cache.size.value, Size(256 << 20));
    assert!(config.nvme.is_none() && config.iscsi.is_none() && config.hosts.is_none());
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = format!("{ARRAY}# café\nvolumes:\n  - {{name: 007, size: 1 gib}}\n");
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let read = |bytes: &[u8]| format!("{:?}", Config::from_bytes(bytes, Path::new("/x")).unwrap());
    let expected = read(text.as_bytes());
    assert!(expected.contains("\"007\"") && expected.contains("1073741824"));
    assert_eq!(read(marked.as_bytes()), expected);
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_eq!(read(&marked.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>()), expected);
    }
    let latin = Config::from_bytes(b"arrays:\n  - name: caf\xe9\n", Path::new("x")).unwrap_err();
    assert!(latin.message.starts_with("x:2: this is not UTF-8"), "{latin}");
}

#[test]
fn a_mistake_gets_its_line_and_its_fix() {
    assert_refused("cashe:\n  size: 1G\n", 4, "did you mean `cache`?");
    assert_refused("cache:\n  zebra: 1G\n", 5, "choose from size, policy");
    assert_refused("cache:\n  policy: sark\n", 5, "did you mean `sarc`?");
    assert_refused("cache:\n  size: 1G\n  size: 2G\n", 6, "`size` is given twice");
    assert_refused("arrays: []\n", 4, "`arrays` is given twice");
    assert_refused("cache:\n\tsize: 1G\n", 5, "a tab");
    assert_refused("cache:\n\u{a0}\u{a0}size: 1G\n", 5, "non-breaking");
    assert_refused("cache:\n  size:\u{a0}1G\n", 5, "non-breaking");
    assert_refused("    spares: [\"a\\nb\"]\n", 4, "control character");
    assert_refused("cache:\n  size: lots\n", 5, "such as 512MiB");
    assert_refused("cache:\n  size: 256\n", 5, "too small");
    assert_refused("reactors:\n  cores:\n    - 9999\n", 6, "core 9999 is not available");
    assert_refused("nvme:\n  listen: 127.0.0.1:4420\n", 5, "expected a list");
    assert_refused("nvme:\n  listen: [127.0.0.1]\n", 5, "and a port");
    assert_refused("volumes:\n  - name: a\n", 5, "`size` is missing");
    assert_refused("volumes:\n  - {name: a, size: 10}\n", 5, "give a unit");
    assert_refused("volumes:\n  - {name: a/b, size: 1G}\n", 5, "is not a name");
    assert_refused("volumes:\n  - {name: a, size: 1G, array: b}\n", 5, "choose from main");
    assert_refused("volumes:\n  - {name: a, size: 1G, block_size: 1024}\n", 5, "512 or 4096");
    assert_refused("    spares: [./b.img]\n", 4, "listed twice, first on line 3");
    assert_refused("    chunk: 32KB\n", 4, "power of two");
    assert_refused("  - {name: two, drives: [d, e]}\n", 4, "at least 3 drives");
}

#[test]
fn advice_fits_what_was_written() {
    let block_size = |text| format!("volumes:\n  - {{name: a, size: 1G, block_size: {text}}}\n");
    for (rest, line, advice) in [
        ("cache:\n  policy: sarc.v2\n", 5, "unknown value `sarc.v2`: did you mean `sarc`?"),
        ("cache:\n  policy: lru top\n", 5, "did you mean `lru-top`?"),
        ("cache:\n  policy:\n", 5, "a value is missing: choose from sarc"),
        ("cache:\n  policy: [lru]\n", 5, "expected one word"),
        ("cache:\n  policy: sark\nnvme: {listen: [\n \t'a']}\n", 5, "unknown value `sark`"),
        ("cache.size: 1G\n", 4, "unknown key `cache.size`"),
        ("cache size: 1G\n", 4, "write `cache:` alone"),
        ("    rate limit: 1G\n", 4, "did you mean `rate_limit`?"),
        ("cache: {size 1G}\n", 4, "`size` needs a colon"),
        ("cache: {size:1G}\n", 4, "`size` needs a colon"),
        ("cache:\nsize: 1G\n", 4, "this section is empty"),
        ("cache:\n  - size: 1G\n", 5, "not a list"),
        ("volumes:\n  - name: a\n   size: 1G\n", 6, "line this up"),
        ("volumes:\n  - name: a\n      size: 1G\n", 6, "line this key up"),
        ("volumes:\n  - {name: null, size: 1G}\n", 5, "put it in quotes"),
        (&block_size("'4096'"), 5, "write the number without quotes"),
        (&block_size("4KiB"), 5, "digits alone"),
        (&block_size("-512"), 5, "cannot be negative"),
        (&block_size("0512"), 5, "leading 0"),
        (&block_size("99999999999"), 5, "too large"),
        ("allow_any_host: 'true'\n", 4, "true or false, without quotes"),
        ("allow_any_host:\n", 4, "a value is missing"),
        ("nvme:\n  listen:\n    - [::1]:4420\n", 6, "starts with `[` needs quotes"),
        ("    spares:\n      - vfio: 01:00.0\n", 5, "remove the space after `:`"),
        ("    spares: [d,,e]\n", 4, "extra comma"),
        ("    spares: [&d]\n", 4, "needs quotes"),
    ] {
        assert_refused(rest, line, advice);
    }
}

#[test]
fn a_fraction_is_not_told_to_be_whole() {
    let advice = |text: &str| {
        let read = yaml::read::<std::collections::HashMap<String, f64>>(text.as_bytes());
        read.map(drop).unwrap_err().message
    };
    assert_eq!(advice("skew: \"0.9\""), "write a number such as 0.9, without quotes");
    assert_eq!(advice("skew: 0,9"), "write a number such as 0.9");
    assert_eq!(advice("skew: 90%"), "write a number such as 0.9");
}

#[test]
fn drives_in_memory_do_not_mix_with_lasting_ones() {
    assert_refused("    spares: ['memory:1G']\n", 4, "blank after every stop");
    assert_refused("  - {name: m, drives: [d, e, 'memory:1G']}\n", 4, "blank after every stop");
    let in_memory = "  - name: m\n    drives: ['memory:1G', 'memory:1G', 'memory:1G']\n";
    assert_refused(&format!("{in_memory}    spares: [d]\n"), 5, "blank after every stop");
}

#[test]
fn equal_memory_drives_are_distinct() {
    let config = parse("  - {name: m, drives: ['memory:1G', 'memory:1G', 'memory:1G']}\n").unwrap();
    assert!(config.arrays[1].is_in_memory() && !config.arrays[0].is_in_memory());
}

#[test]
fn only_loopback_is_open_to_anyone_unless_that_is_asked_for() {
    for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
        let listener = format!("iscsi:\n  listen: ['127.0.0.1:1', '{address}']\n");
        assert_refused(&listener, 5, "allow_any_host");
        parse(&format!("{listener}allow_any_host: true\n")).unwrap();
        parse(&format!("{listener}{HOST}")).unwrap();
    }
    assert_refused(&format!("allow_any_host: true\n{HOST}"), 4, "contradicts");
}

#[test]
fn an_emptied_section_opens_nothing() {
    assert!(parse("hosts:\n#  - name: db1\n").unwrap().hosts.is_some_and(|hosts| hosts.is_empty()));
    assert_refused(&format!("{HOST}    chap:\n"), 5, "`secret` or `secret_file`");
}

#[test]
fn a_reload_cannot_open_a_listener_that_is_still_exposed() {
    let started = parse(&format!("nvme: {{listen: ['0.0.0.0:1']}}\n{HOST}")).unwrap();
    let loopback = "nvme: {listen: ['127.0.0.1:1']}\n";
    let refusal =
        check_reload(&mut parse(loopback).unwrap(), &started, &started.arrays).unwrap_err();
    assert!(refusal.message.contains("keep `hosts`"), "{refusal}");
    let mut guarded = parse(&format!("\n{loopback}{HOST}")).unwrap();
    check_reload(&mut guarded, &started, &started.arrays).unwrap();
    assert_eq!(guarded.warnings, ["/etc/x.yaml: the change to `nvme` waits for a restart"]);
}

#[test]
fn a_reload_changes_the_lists_of_lasting_drives_only() {
    let in_memory = |size| format!("  - {{name: m, drives: {:?}}}\n", [size; 3]);
    let started = parse(&in_memory("memory:1G")).unwrap();
    let mut with_spare = parse(&format!("    spares: [s]\n{}", in_memory("memory:1G"))).unwrap();
    check_reload(&mut with_spare, &started, &started.arrays).unwrap();
    assert_eq!((with_spare.warnings.len(), with_spare.arrays[0].spares.len()), (0, 1));

    let mut larger = parse(&in_memory("memory:2G")).unwrap();
    check_reload(&mut larger, &started, &started.arrays).unwrap();
    assert_eq!(larger.warnings, ["/etc/x.yaml: the change to `arrays` waits for a restart"]);
    assert_eq!(larger.arrays[1].drives, started.arrays[1].drives);
}

#[test]
fn an_array_may_be_added_by_a_reload_but_not_taken_away() {
    let [first, second] =
        ["m", "n"].map(|it| format!("  - {{name: {it}, drives: {:?}}}\n", ["memory:1G"; 3]));
    let started = parse(&second).unwrap();
    let mut with_more = parse(&format!("{first}{second}")).unwrap();
    check_reload(&mut with_more, &started, &started.arrays).unwrap();
    assert_eq!(with_more.warnings, [""; 0]);

    let mut with_fewer = parse("").unwrap();
    check_reload(&mut with_fewer, &started, &started.arrays).unwrap();
    assert_eq!(with_fewer.warnings, ["/etc/x.yaml: the change to `arrays` waits for a restart"]);
}

#[test]
fn parity_and_width_must_fit_the_drives() {
    assert_refused("    parity: 0\n", 4, "1 or 2, not 0");
    assert_refused("    parity: 18446744073709551615\n", 4, "1 or 2");
    assert_refused("    parity: 2\n", 2, "at least 4 drives, not 3");
    assert_refused("    width: 4\n", 4, "from 3 to 3, not 4");
    let five = |keys| format!("  - {{name: two, drives: [d, e, f, g, h], {keys}}}\n");
    assert_refused(&five("parity: 2, width: 3"), 4, "from 4 to 5, not 3");
    assert_refused(&five("chunk: 512KiB").replace("h]", "h, i, j, k, l, m]"), 4, "unless `width`");
    let config = parse(&five("parity: 2, width: 4")).unwrap();
    assert_eq!(config.shape_mismatches("two", 2, 4), [""; 0]);
    assert_eq!(config.shape_mismatches("main", 2, 4), [""; 0]);
    let mismatches = config.shape_mismatches("two", 1, 5);
    assert!(mismatches[0].contains("`parity: 1`, not 2") && mismatches[1].contains("`width: 5`"));
}

#[test]
fn each_example_is_valid() {
    for name in ["benchmark", "block-devices", "files", "spdk", "vfio"] {
        let path = format!("{}/../configs/{name}.yaml", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(Config::load(path.as_ref()).unwrap().warnings, [""; 0]);
    }
}

#[test]
fn read_only_wins() {
    let config = parse(&format!("{HOST}    volumes: [a, b]\n    read_only: [b, c]\n")).unwrap();
    let hosts = config.hosts.unwrap();
    let grants: Vec<_> = hosts[0].grants().map(|(name, only)| (name.as_str(), only)).collect();
    assert_eq!(grants, [("a", false), ("b", true), ("c", true)]);
}

#[test]
fn no_error_shows_a_secret() {
    for section in [
        "chap: hunter2",
        "chap: [hunter2]",
        "chap: {secret:hunter2}",
        "chap: {secret hunter2}",
        "chap: {secret=hunter2}",
        "chap: {secret.hunter2}",
        "secret:hunter2: x",
        "secret hunter2:",
        "chap: {secret: abc,hunter2}",
        "chap: {secret: *hunter2}",
        "chap: {secret: !hunter2 }",
        "chap: {secret: \"hunter2}",
        "chap: {secret: [hunter2]}",
        "chap: {secret: hunter2, secret: hunter2}",
        "chap: {secret: hunter2, target_secret: hunter2}",
        "chap: {secret_file: hunter2}",
        "nqn: nqn.x\n    dhchap: {secret: 'DHHC-1:00:hunter2:'}",
    ] {
        let error = parse(&format!("{HOST}    {section}\n")).unwrap_err();
        assert!(!error.message.contains("hunter"), "{section}: {error}");
    }
    let config = parse(&format!("{HOST}    chap: {{secret: hunter2}}\n")).unwrap();
    assert!(!format!("{config:?}").contains("hunter"));
}

#[test]
fn a_secret_that_everyone_can_read_gets_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("db1.secret");
    fs::write(&file, "\u{feff}a-long-enough-secret\r\n").unwrap();
    let text = format!("{ARRAY}{HOST}    chap: {{secret_file: db1.secret}}\n");
    for (mode, warnings) in [(0o644, 1), (0o640, 0)] {
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        let config = Config::from_yaml(&text, folder.path()).unwrap();
        assert_eq!(config.warnings.len(), warnings);
        let chap = config.hosts.unwrap().remove(0).iscsi_secrets.unwrap();
        assert_eq!(chap.host.user, "iqn.2000-01.test:db1");
        assert_eq!(chap.host.secret, b"a-long-enough-secret");
    }
}

#[test]
fn input_past_the_limits_is_refused() {
    let refusal = |rest: &str| parse(rest).unwrap_err().message;
    assert!(refusal(&"#".repeat(MAX_FILE_BYTES)).contains("larger than"));
    assert!(Config::load(Path::new("/dev/zero")).unwrap_err().message.contains("larger than"));
    let drives: Vec<_> = (0..33).map(|number| format!("d{number}")).collect();
    let wide =
        Config::from_yaml(&format!("arrays: [{{name: a, drives: {drives:?}}}]"), Path::new(""));
    assert!(wide.unwrap_err().message.contains("3 to 32 drives"));
    refusal(&format!("volumes: {}", "[".repeat(100_000)));
    let volumes = |count| (0..count).map(|n| format!("- {{name: v{n}, size: 1M}}\n"));
    parse(&format!("volumes:\n{}", volumes(MAX_VOLUMES).collect::<String>())).unwrap();
    let too_many = format!("volumes:\n{}", volumes(MAX_VOLUMES + 1).collect::<String>());
    assert!(refusal(&too_many).contains("at most 1024 volumes"));
    let many = format!("{HOST}    volumes: &all [{}]\n", "v,".repeat(10_000));
    assert!(refusal(&(many + &"  - {name: h, volumes: *all}\n".repeat(100))).contains("too many"));
}
