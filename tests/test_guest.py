"""The guest itself: a test in it must be able to fail, and to reach the host."""

import pytest

from harness import Guest


def test_a_script_asks_the_host_and_its_failure_is_seen(folder, capsys):
    script = folder / "script.sh"
    script.write_text('echo "got $(ask-host double "$1")"\nask-host monitor info status\nexit 3\n')
    guest = Guest(folder, requests={"double": lambda number: 2 * int(number)})
    with pytest.raises(AssertionError, match="status 3"):
        guest.run(script, 21)
    assert "got 42" in capsys.readouterr().out
