"""Feeding a pool with shards, and the store with what comes back."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from raybeam.cluster.host import GRACE_SECONDS, Lost
from raybeam.cluster.interrupts import Interrupts
from raybeam.cluster.pool import Pool
from raybeam.results.store import Parcel
from raybeam.study.plan import Plan, narrow
from raybeam.study.rows import failed_rows
from raybeam.study.shard import Done, Shard

logger = logging.getLogger(__name__)

# Workers that one solve may take down before it counts as the cause. A node can die by chance.
STRIKES = 3


@dataclass(frozen=True)
class Progress:
    done: int  # rows, in this attempt
    total: int  # it grows while a precision is sought
    workers: int
    seconds_left: float | None


class Scheduler:
    def __init__(
        self, plan: Plan, interrupts: Interrupts, tell: Callable[[Progress], None]
    ) -> None:
        self.plan, self.interrupts, self.tell = plan, interrupts, tell
        self.failed = 0
        self._strikes: Counter[Shard] = Counter()

    def work(self, pool: Pool, until: Callable[[], bool] = lambda: False) -> None:
        """Until the plan is finished, or `until` holds while no shard is out."""
        plan = self.plan
        while not plan.finished and not until():
            self.interrupts.check()
            pool.resize(plan)
            self._feed(pool)
            self._tell(pool)
            returned = pool.collect()
            self.interrupts.check()
            for shard, result in returned:
                if isinstance(result, Done):
                    plan.learn(shard, result)
            if pool.workers > 1:
                self._feed(pool)  # first, so that no worker waits for the disk
            for shard, result in returned:
                if isinstance(result, Done):
                    self._publish(shard, result)
                else:
                    self._recover(shard, result)
        self._tell(pool)

    def _feed(self, pool: Pool) -> None:
        study = self.plan.study
        while pool.idle and (shard := self.plan.take(pool.workers)):
            pool.submit(shard, study.measured_part(study.points[shard.point], shard.realizations))

    def _tell(self, pool: Pool) -> None:
        plan = self.plan
        left = plan.seconds_left() / pool.workers if pool.workers and plan.pace_known else None
        self.tell(Progress(plan.done_rows, plan.total_rows, pool.workers, left))

    def _publish(self, shard: Shard, done: Done) -> None:
        for parcel in done.parcels:
            self.plan.store.publish(parcel)
        self.failed += done.failed
        self.plan.finish(shard)

    def _recover(self, shard: Shard, lost: Lost) -> None:
        """Try again in smaller parts, until a single solve stands accused."""
        study = self.plan.study
        point, contender = study.points[shard.point], study.contenders[shard.contenders[0]]
        limit = contender.stopping.time_limit or 0
        logger.info("A worker died while running %s. Its rows are tried again.", contender.label)
        if shard.rows > 1:
            self.plan.put_back(shard, narrow(shard))
            return
        hung = lost.seconds > limit + GRACE_SECONDS
        self._strikes[shard] += 2 if hung else 1
        if self._strikes[shard] < STRIKES:
            self.plan.put_back(shard, [shard])
            return
        error = "It crashed its worker process at every try."
        if hung:
            error = f"Stopped at the time limit of {limit:g} s, by ending its worker process."
        rows = failed_rows(point.key(contender), shard.realizations, shard.starts, error)
        parcel = Parcel.of(study.cell_id(point, contender), shard.realizations, shard.starts, rows)
        self._publish(shard, Done([parcel], lost.seconds, failed=1))
