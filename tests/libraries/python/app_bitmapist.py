"""Who was active on which day, and who of them has paid."""

from datetime import UTC, datetime

import bitmapist
from common import HOST, PORT, run


def main() -> None:
    bitmapist.setup_redis("default", HOST, PORT)
    for day, users in [(1, [1, 7, 5_000_000]), (2, [7, 9])]:
        for user in users:
            bitmapist.mark_event("active", user, now=datetime(2030, 3, day, tzinfo=UTC))
    bitmapist.mark_unique("paid", 7)
    first, second = (bitmapist.DayEvents("active", 2030, 3, day) for day in [1, 2])
    assert len(first) == 3 and 5_000_000 in first and 9 not in first
    assert list(first & second) == [7]
    assert len(first | second) == len(bitmapist.MonthEvents("active", 2030, 3)) == 4
    assert list((first ^ second) & ~first) == [9]
    assert list(second & bitmapist.UniqueEvents("paid")) == [7]
    bitmapist.delete_all_events()
    assert not first.has_events_marked()


run(main)
