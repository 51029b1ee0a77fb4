"""Limits on input, set well above what a sleep lab produces."""

from somnotorch.errors import FormatError

MAX_SECONDS = 7 * 24 * 3600
MAX_CHANNELS = 1024
MAX_RATE = 100_000
MAX_SCORING_BYTES = 256 * 2**20
MAX_LINES = 1_500_000  # a week of heartbeats is one million
MAX_CELLS = 10_000_000  # of a text file
MAX_MARKS = 650_000  # the rows, stages and events of a scoring; a week has 604,800 seconds
MAX_TABLE_SAMPLES = 20_000_000
MAX_DEPTH = 32  # of XML


def check_marks(source: object, count: int) -> None:
    if count > MAX_MARKS:
        cause = f"has over {MAX_MARKS:,} rows, stages or events, which is the limit for a scoring."
        raise FormatError(source, f"{cause} Give each stage once, with its onset and its duration.")


def check_size(source: object, *, seconds: float = 0, channels: int = 1, rate: float = 1) -> None:
    """Refuse a recording that claims more than the limits, before anything is allocated."""
    if not 0 < channels <= MAX_CHANNELS:
        claim = f"has {channels} channels, and 1 to {MAX_CHANNELS} are read"
    elif not seconds <= MAX_SECONDS:
        claim = f"lasts {seconds / 86400:.4g} days, and the limit is 7"
    elif not 0 < rate <= MAX_RATE:
        claim = f"has a rate of {rate:g} Hz, and rates above 0 and up to {MAX_RATE} Hz are read"
    else:
        return
    raise FormatError(source, f"{claim}. Check the header, or export a part of the recording.")
