"""The cache as Linux's initiators and an operator meet it."""

import json

MIB = 1 << 20


def test_hints_turn_reads_into_hits_and_a_stream_is_reported(appliance):
    reports = []

    def workload():
        reports.extend(json.loads(appliance.command("workload", "--json").stdout))

    def misses():
        return appliance.status()["cache"]["read_misses"]

    appliance.start()
    appliance.guest("scripts/cache-hints.sh", requests={"misses": misses, "workload": workload})

    assert appliance.status()["cache"]["hinted_reads"] == 9
    (report,) = reports
    assert report["streams"][0] == {"next_offset": 153 * MIB, "length_bytes": 25 * MIB}
    assert report["staging"]["read_ahead"]["used_pages"] > 6000
