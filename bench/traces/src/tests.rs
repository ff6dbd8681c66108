use std::io::Write;

use remora_block::ByteRange;

use super::*;
use Direction::{Read, Write as Written};

fn read_all(format: Format, content: impl AsRef<[u8]>) -> Result<Vec<Request>, String> {
    let requests = Trace::new(io::Cursor::new(content.as_ref().to_vec()), format)
        .and_then(|mut trace| std::iter::from_fn(|| trace.next_request().transpose()).collect());
    requests.map_err(|error| format!("{error:#}"))
}

fn request(device: u16, direction: Direction, offset: u64, length: u64) -> Request {
    Request { device, direction, range: ByteRange::new(offset, length) }
}

/// A read of 4 KiB at sector 16, and a write of 8 KiB at sector 1 of `second_device`.
fn usual(second_device: u16) -> Result<Vec<Request>, String> {
    Ok(vec![request(0, Read, 8192, 4096), request(second_device, Written, 512, 8192)])
}

const CLOUDPHYSICS: &str = "version,time,op,size,lbn\n1,56,28,4096,16\n1,57,2a,8192,1\n";

#[test]
fn each_format_gives_the_same_two_requests() {
    for (format, text) in [
        (Format::Disksim, "0.5 3 16 8 1\n0.75 0 1 16 0\n"),
        (Format::Disksim4k, "0.5\t3\t16\t1\t1\n0.75\t0\t1\t2\t0"),
        (Format::Msr, "128,hm,0,Read,8192,4096,9\n129,web,0,Write,512,8192,9\n"),
        (Format::Spc, "1,16,4096,R,0.1,extra\n1,7,0,r,0.1\n0,1,8192,w,0.2\n"),
        (
            Format::Fio,
            "fio version 2 iolog\na add\na open\na read 8192 4096\na sync 0 0\nb write 512 8192\n",
        ),
        (
            Format::Fio,
            "fio version 3 iolog\n0 a add\n1 a read 8192 4096\n2 b write 512 8192\n3 a close\n",
        ),
    ] {
        assert_eq!(read_all(format, text), usual(1), "{format:?}");
    }
    assert_eq!(read_all(Format::Cloudphysics, format!("{CLOUDPHYSICS}1,58,35,0,0")), usual(0));
    assert_eq!(read_all(Format::Arc, "16 8 0 0\n"), Ok(vec![request(0, Read, 8192, 4096)]));
}

#[test]
fn the_way_that_a_file_was_saved_does_not_matter() {
    let utf16 =
        format!("\u{feff}{CLOUDPHYSICS}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        format!("\u{feff}{}", CLOUDPHYSICS.replace('\n', "\r\n\r\n")),
        CLOUDPHYSICS.replace('\n', "\r").replace("4096", "4096.0"),
        format!(
            "Trace of 2014;;\n;;\n# note\n{}",
            CLOUDPHYSICS.replace(',', ";").replace("56", "5,6")
        ),
        CLOUDPHYSICS.replace(',', ", ").replace("4096", "\"4096\""),
        CLOUDPHYSICS.replace(',', "\t").replace("56", "5,6"),
        CLOUDPHYSICS.replace("16\n", "16\n\u{feff}version,time,op,size,lbn\n"),
        "LBN,Size,Op,note\n16,4096,28,\"a,b\"\n1,8192,2A,\n".into(),
    ];
    for content in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        let shown = String::from_utf8_lossy(&content);
        assert_eq!(read_all(Format::Cloudphysics, &content), usual(0), "{shown}");
    }
}

fn compressions(text: &str) -> [Vec<u8>; 4] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let mut bzip = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
    let mut xz =
        lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    for encoder in [&mut gzip as &mut dyn Write, &mut bzip, &mut xz] {
        encoder.write_all(text.as_bytes()).unwrap();
    }
    let zstd = ruzstd::encoding::compress_to_vec(
        text.as_bytes(),
        ruzstd::encoding::CompressionLevel::Fastest,
    );
    [gzip.finish().unwrap(), bzip.finish().unwrap(), xz.finish().unwrap(), zstd]
}

#[test]
fn compressed_files_are_read_to_their_end_or_refused() {
    let (first, second) = CLOUDPHYSICS.split_at(35);
    for (first, second) in compressions(first).into_iter().zip(compressions(second)) {
        let joined = [first, second].concat();
        assert_eq!(read_all(Format::Cloudphysics, &joined), usual(0));
        let error = read_all(Format::Cloudphysics, &joined[..joined.len() - 9]).unwrap_err();
        assert!(error.contains("cut short"), "{error}");
    }
}

#[test]
fn a_bad_line_is_named_by_its_number() {
    for (format, text, message) in [
        (Format::Arc, "1 8 0 0\r\n\r\n1 8x 0 1\r\n", "line 3: the size \"8x\" is not"),
        (Format::Arc, "# a note\n#REF! 8 0 0\n", "line 2: the start \"#REF!\""),
        (Format::Arc, "x1 8 0 0\n", "line 1: the start \"x1\""),
        (Format::Arc, "1 8 0 0\nthe end\n", "line 2: it has 2 fields, and arc has 4"),
        (Format::Arc, "0.5 0 16 8 1\n", "line 1: it has 5 fields"),
        (Format::Arc, "18446744073709551615 8 0 0\n", "line 1: the start 18446744073709551615 is"),
        (Format::Spc, "0,-1,512,r,0\n", "line 1: the start \"-1\""),
        (Format::Msr, "1,hm,0,Flush,0,512,1\n", "line 1: \"Flush\" is neither"),
        (Format::Arc, &"1".repeat(200_000), "line 1: it is too long"),
    ] {
        let error = read_all(format, text).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}
