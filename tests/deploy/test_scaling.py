import asyncio

from upsweep.deploy.scaling import WholeJobs


class Jobs:
    """Two jobs of two workers; the second is still in the queue."""

    def __init__(self):
        self.worker_spec, self.observed = {"a", "b"}, {"a-0", "a-1"}

    @property
    def plan(self):
        return {f"{job}-{worker}" for job in self.worker_spec for worker in range(2)}

    requested = plan

    async def scale_down(self, jobs):
        self.worker_spec -= jobs


async def unwatched(target): ...


def test_a_job_that_ended_is_replaced_and_one_in_the_queue_is_kept(monkeypatch):
    monkeypatch.setattr("upsweep.deploy.scaling._GONE_SECONDS", 0)
    jobs = Jobs()
    adaptive = WholeJobs(jobs, 2, unwatched, interval=0)
    assert asyncio.run(adaptive.recommendations(4)) == {"status": "same"}
    jobs.observed = set()
    assert asyncio.run(adaptive.recommendations(4)) == {"status": "up", "n": 4}
    assert jobs.worker_spec == {"b"}


def test_the_target_is_whole_jobs():
    class WantsThree(WholeJobs):
        async def target(self):
            return 3

    assert asyncio.run(WantsThree(Jobs(), 2, unwatched, interval=0).safe_target()) == 4
