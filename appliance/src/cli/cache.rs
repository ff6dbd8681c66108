//! `remora workload` and `remora hint`.

use remora_cache::{Statistics, Workload};
use remora_drives::Size;
use remora_pages::PAGE_BYTES;

use super::output::{Output, percent, table};
use super::volumes;
use crate::control::Client;
use crate::error::Result;
use crate::requests::{Hint, Hinted, Range, VolumeWorkload};
use crate::status::{Status, VolumeStatus};

const STREAMS_SHOWN: usize = 3;

pub fn workload(client: &Client, output: Output) -> Result<()> {
    let volumes: Vec<VolumeWorkload> = client.get("workload")?;
    let cache = client.get::<Status>("status")?.cache;
    output.show(&volumes, |volumes| {
        let titles =
            ["VOLUME", ">READS", ">SEQUENTIAL", ">READ AHEAD", ">USED", ">WASTED", "STREAMS"];
        let mut lines = table(titles, volumes.iter().map(row));
        lines.extend(forecast(&cache));
        lines.join("\n")
    });
    Ok(())
}

fn row(VolumeWorkload { name, workload }: &VolumeWorkload) -> [String; 7] {
    let ahead = workload.staging.read_ahead;
    [
        name.clone(),
        workload.reads.to_string(),
        percent(workload.sequential_reads, workload.first_reads),
        Size(ahead.pages * PAGE_BYTES).to_string(),
        percent(ahead.used_pages, ahead.pages),
        percent(ahead.wasted_pages, ahead.pages),
        streams(workload),
    ]
}

fn streams(Workload { streams, .. }: &Workload) -> String {
    let longest = streams.iter().take(STREAMS_SHOWN);
    let lengths: Vec<_> = longest.map(|stream| Size(stream.length_bytes).to_string()).collect();
    match streams.len() {
        0 => "none".into(),
        count @ ..=STREAMS_SHOWN => format!("{count}: {}", lengths.join(", ")),
        count => format!("{count}: {}, ...", lengths.join(", ")),
    }
}

pub fn forecast(cache: &Statistics) -> Option<String> {
    let share = |hits| percent(hits, cache.recent_reads);
    (cache.recent_reads > 0).then(|| {
        format!(
            "Of recent reads {} hit. Half the cache would hit about {}, and twice about {}.",
            share(cache.recent_hits),
            share(cache.recent_hits_at_half),
            share(cache.recent_hits_at_twice),
        )
    })
}

pub fn hint(client: &Client, volume: &str, mut ranges: Vec<Range>, output: Output) -> Result<()> {
    let path = volumes::path(volume)?;
    if ranges.is_empty() {
        ranges.push(Range { offset: 0, length: client.get::<VolumeStatus>(&path)?.size_bytes });
    }
    let hinted: Hinted = client.call("POST", &format!("{path}/hints"), &Hint { ranges })?;
    output.show(&hinted, |hinted| format!("Hinted {} of {volume}.", Size(hinted.bytes)));
    Ok(())
}
