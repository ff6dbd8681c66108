//! `remora init`: a first configuration, from what the node has.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use remora_drives::{SystemOpener, host};
use remora_raid::ArrayError;

use super::drive_names::absolute;
use super::drives::name_of;
use super::output::{self, Output};
use crate::config::{self, Config};
use crate::error::{Code, Result, failed_to};
use crate::node::memory;
use crate::survey::{Finding, survey};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// A wider array too often meets a second fault while it rebuilds.
const WIDEST_ARRAY: usize = 8;
const STAND_INS: [&str; 5] = ["d0.img", "d1.img", "d2.img", "d3.img", "d4.img"];

#[derive(Clone)]
struct Drive {
    name: String,
    bytes: u64,
}

pub fn init(path: &Path, named: &[String], output: Output) -> Result<()> {
    let mut notes = Vec::new();
    let folder = std::path::absolute(path).map_err(failed_to("find the current folder"))?;
    let folder = folder.parent().unwrap_or(&folder);
    let arrays = choose_drives(named, folder, &mut notes)?;
    let text = render(&arrays, folder.starts_with("/etc"));
    Config::from_yaml(&text, folder)?;
    if path == Path::new("-") {
        notes.iter().for_each(|note| output::remark(note));
        output::print(text.trim_end());
        return Ok(());
    }
    let shown = path.display();
    // It will hold secrets one day.
    let file = OpenOptions::new().write(true).create_new(true).mode(0o640).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| {
        match error.kind() {
            std::io::ErrorKind::AlreadyExists => {
                Code::Refused.because(format!("{shown} exists: remove it, or name another file"))
            }
            _ => failed_to(format!("write {shown}"))(error),
        }
    })?;
    output.show(&serde_json::json!({ "config": shown.to_string(), "notes": notes }), |_| {
        let next = format!("Wrote {shown}. Read it, then format the drives: remora create {shown}");
        notes.iter().chain([&next]).cloned().collect::<Vec<_>>().join("\n")
    });
    Ok(())
}

/// The members of each array.
fn choose_drives(
    named: &[String],
    folder: &Path,
    notes: &mut Vec<String>,
) -> Result<Vec<Vec<Drive>>> {
    if !named.is_empty() {
        let names = named.iter().map(|name| absolute(name)).collect::<Result<Vec<_>>>()?;
        return match blank_drives(&names)?.into_iter().collect::<Result<Vec<_>>>()? {
            drives if drives.len() < 3 => Err(Code::Invalid.because("name at least 3 drives")),
            drives => Ok(vec![drives]),
        };
    }
    // One name for each controller, since two namespaces of a drive would fail together.
    let mut names = Vec::new();
    for device in host::list() {
        match device.users.first() {
            Some(user) => notes.push(format!("Left out {}: {user}.", device.address)),
            None => names.extend(name_of(&device)),
        }
    }
    let mut blank = Vec::new();
    for drive in blank_drives(&names)? {
        match drive {
            Ok(drive) => blank.push(drive),
            Err(why) => notes.push(format!("Left out: {why}.")),
        }
    }
    if blank.len() >= 3 {
        return Ok(group(blank));
    }
    notes.push(format!(
        "RAID-5 needs 3 drives, and this node has {} blank NVMe drives, so the array is on files. \
         Name other drives in their place, or make them:\n  (cd {:?} && truncate -s 1G {})",
        blank.len(),
        folder,
        STAND_INS.join(" ")
    ));
    Ok(vec![STAND_INS.map(|name| Drive { name: name.into(), bytes: GIB }).into()])
}

/// Each drive by a name that outlasts a boot, or why it is not free to use.
fn blank_drives(names: &[String]) -> Result<Vec<Result<Drive>>> {
    let judge = |(name, found): (&String, Result<Finding, ArrayError>)| {
        let finding = found?;
        let advice = match finding.label {
            Some(_) => "; to serve that, list its drives under its name (see `remora inspect`)",
            None => "",
        };
        match finding.content() {
            Some(content) => Err(Code::Refused.because(format!("{name} holds {content}{advice}"))),
            None => Ok(Drive {
                name: host::stable_name(name).unwrap_or_else(|| name.clone()),
                bytes: finding.size_bytes,
            }),
        }
    };
    Ok(names.iter().zip(survey(SystemOpener::new(""), names)?).map(judge).collect())
}

/// As few arrays as will do, of nearly equal width, each of drives that are alike in size.
fn group(mut drives: Vec<Drive>) -> Vec<Vec<Drive>> {
    drives.sort_by_key(|drive| std::cmp::Reverse(drive.bytes));
    let count = drives.len().div_ceil(WIDEST_ARRAY);
    let border = |number| number * drives.len() / count;
    (0..count).map(|number| drives[border(number)..border(number + 1)].to_vec()).collect()
}

/// Rounded down to a whole unit.
fn round_size(bytes: u64) -> String {
    match bytes {
        ..GIB => format!("{}MiB", (bytes / MIB).max(1)),
        _ => format!("{}GiB", bytes / GIB),
    }
}

fn render(arrays: &[Vec<Drive>], is_for_service: bool) -> String {
    let mut sections = String::new();
    for (number, drives) in arrays.iter().enumerate() {
        let name = if number == 0 { "main".to_owned() } else { format!("array{}", number + 1) };
        sections += &format!("  - name: {name}\n    drives:\n");
        for drive in drives {
            // A JSON string is a YAML string, whatever is in it.
            let (name, size) = (serde_json::json!(drive.name), remora_drives::Size(drive.bytes));
            sections += &format!("      - {name}  # {size}\n");
        }
        sections += "    spares: []\n    scrub: first sunday 02:00  # UTC\n";
    }
    let smallest = arrays[0].iter().map(|drive| drive.bytes).min().unwrap_or(0);
    let capacity = smallest * (arrays[0].len() as u64 - 1);
    let cache =
        (memory::limit_bytes().unwrap_or(GIB) / 4).min(capacity / 16).clamp(16 * MIB, 16 * GIB);
    format!(
        include_str!("init.yaml"),
        cores = config::default_cores(),
        arrays = sections,
        cache = round_size(cache),
        volume = round_size(capacity / 4),
        socket = if is_for_service { "/run/remora/remora.sock" } else { "remora.sock" },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_drives_makes_a_valid_configuration() {
        for (count, widths) in [(3, &[3][..]), (8, &[8]), (9, &[4, 5]), (24, &[8, 8, 8])] {
            let drive = |number| Drive { name: format!("/dev/a \"b\": #{number}"), bytes: GIB };
            let text = render(&group((0..count).map(drive).collect()), false);
            let config = Config::from_yaml(&text, Path::new("/")).unwrap();
            assert!(
                config.arrays.iter().map(|array| array.drives.len()).eq(widths.iter().copied())
            );
            assert_eq!(config.arrays[0].drives[0].value, "/dev/a \"b\": #0");
        }
    }
}
