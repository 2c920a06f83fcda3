import re
from pathlib import Path

from splathloc import Reason

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/troubleshooting.md").read_text()


def quoted_under(header):
    """The code that opens each row of the tables whose first column has that header."""
    tables = "".join(re.findall(rf"(?m)^\| {header} \|.*\n(?:\|.*\n)+", PAGE))
    return set(re.findall(r"(?m)^\| `([^`]+)`", tables))


def test_every_refusal_has_a_remedy():
    assert quoted_under("Reason") == {reason.value for reason in Reason}


def test_the_messages_that_it_quotes_are_still_given():
    sources = "".join(
        path.read_text() for part in ("server", "client") for path in (ROOT / part).rglob("*.py")
    )
    sources = re.sub(r'"\s+f?"', "", sources)  # a message may be split over lines
    assert (messages := quoted_under("Message"))
    assert not [message for message in messages if message not in sources]


def test_the_reference_lists_every_log_event():
    sources = "".join(path.read_text() for path in (ROOT / "server/splathloc/service").rglob("*.py"))
    assert (events := set(re.findall(r'\blog[(,]\s*"(\w+)"', sources)))
    assert events <= set(re.findall(r"`(\w+)`", (ROOT / "docs/reference/monitoring.md").read_text()))
