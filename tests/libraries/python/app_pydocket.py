"""Tasks that are due now and later, of which one fails at first and one is cancelled."""

import asyncio
from datetime import UTC, datetime, timedelta

from common import URL, run
from docket import Docket, Retry, Worker

done: list[str] = []
TWICE = Retry(attempts=2)


async def greet(name: str) -> None:
    done.append(name)


async def flaky(retry: Retry = TWICE) -> None:
    if retry.attempt == 1:
        raise RuntimeError("the first attempt fails")
    done.append("retried")


async def work() -> None:
    async with Docket(name="greetings", url=URL) as docket:
        soon = datetime.now(UTC) + timedelta(milliseconds=500)
        await docket.add(greet, when=soon)("later")
        await docket.add(greet, when=soon, key="unwanted")("never")
        await docket.add(greet)("now")
        await docket.add(flaky)()
        await docket.cancel("unwanted")
        async with Worker(docket) as worker:
            await worker.run_until_finished()
        assert sorted(done) == ["later", "now", "retried"], done
        assert (await docket.snapshot()).total_tasks == 0


run(lambda: asyncio.run(work()))
