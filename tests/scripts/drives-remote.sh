#!/bin/bash
# Linux uses an array of remote members, while the appliance is killed and then a member's node is.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/drives-load.sh"

start_load "$HOST" "$NVME_PORT" "$NQN"
ask-host restart
await_pass
ask-host lose-node
end_load
