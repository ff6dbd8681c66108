//! Ends commands that a drive sits on.
//!
//! Age is counted in ticks, not read off a clock. A process that was stopped for a minute sees one
//! late tick, and so does not blame its drives.

use std::rc::Rc;
use std::time::Duration;

use super::{Channel, Table};

const TICK: Duration = Duration::from_secs(1);
/// Early enough that a controller reset can still save the command.
const STALLED_TICKS: u32 = 4;
const TIMED_OUT_TICKS: u32 = 10;

/// Also keeps the channel alive for commands that outlast their queue.
pub(super) async fn run(table: Rc<Table>, channel: Rc<dyn Channel>) {
    while table.until_running().await {
        remora_reactor::timeout(TICK, table.until_closed_and_idle()).await;
        match table.tick(TIMED_OUT_TICKS) {
            STALLED_TICKS => channel.stalled(),
            TIMED_OUT_TICKS => channel.timed_out(),
            _ => {}
        }
    }
}
