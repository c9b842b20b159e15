"""`gonio run` and `gonio resume` in processes that are killed, and what they must have left."""

import hashlib
import multiprocessing
import os
import random
import sys
import time
from collections import Counter

import h5py
import numpy as np

import gonio
from gonio.cli import main
from gonio.model.blocks import SERIES, Block
from gonio.storage.writer import read_any

_PATIENCE_S = 120


def digest(block):
    series = b"".join(getattr(block, name).astype("<f8").tobytes() for name in SERIES)
    return hashlib.sha256(series).hexdigest()


def _command(arguments, pipe):
    """The command line, which tells of each block through a pipe once the journal has had it."""

    def acknowledge(name, document):
        if name == "event" and "signal" in document["data"]:
            block = Block.from_fields(document["data"])
            pipe.send((block.number, digest(block)))

    def acknowledged(measurement, *rest):
        measurement.subscribers.append(acknowledge)
        return run(measurement, *rest)

    run, gonio.Measurement.run = gonio.Measurement.run, acknowledged
    sys.stdout = sys.stderr = open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123, SIM115
    pipe.send(None)
    main(arguments)


def _context():
    """A fork server saves each process its imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["h5py", "gonio.api", "gonio.cli", "gonio.cli.progress_display"])
    return context


def sitting(arguments, blocks=0, then_s=None):
    """Kill it that long after it has acknowledged so many blocks; without a time, never.

    Returns its exit status, None if it was killed, and the digests of the blocks by number.
    """
    context, acknowledged = _context(), {}
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_command, args=([str(each) for each in arguments], theirs))
    child.start()
    theirs.close()
    killed = False
    try:
        while ours.poll(_PATIENCE_S):
            acknowledged.update(filter(None, [ours.recv()]))
            if then_s is not None and not killed and len(acknowledged) >= blocks:
                child.join(then_s)
                killed = child.is_alive()
                child.kill()
        raise TimeoutError(arguments)
    except (EOFError, BrokenPipeError):
        child.join()
    finally:
        child.kill()
        ours.close()
    return None if killed and child.exitcode else child.exitcode, acknowledged


def lost(out, acknowledged):
    kept = {block.number: digest(block) for block in read_any(out).blocks()}
    return [number for number, told in acknowledged.items() if kept.get(number) != told]


def check_finished(out, points, states):
    """With h5py alone. Returns the number of blocks that are kept but not used."""
    assert [path.name for path in out.parent.glob(f"{out.name}*")] == [out.name]
    with h5py.File(out, "r") as file:
        blocks = file["entry/blocks"]
        used, roles = blocks["used"][()].astype(bool), blocks["role"].asstr()[()]
        served = Counter(blocks["point"][()][used & (roles == "reflected")].tolist())
        assert served == dict.fromkeys(range(points), states)
        assert (np.diff(blocks["number"][()]) == 1).all()
        assert np.isfinite(file["entry/readings/signal"][()]).all()
    return int((~used).sum())


def kill_until_done(run, out, seed, most_kills, blocks, start_s):
    """A fifth of the kills fall within `start_s` of the start, the others among the next `blocks`
    blocks or, after the last, in the writing of the file. Returns the counts."""
    draw, acknowledged, counts = random.Random(seed), {}, Counter()
    while True:
        moment = (draw.randint(1, blocks), draw.expovariate(30))
        if draw.random() < 0.2:
            moment = (0, draw.uniform(0, start_s))
        try:
            read_any(out)
            arguments = ["resume", out]
        except gonio.RefusedError:  # killed before it had a run to resume
            assert not acknowledged
            arguments = [*run, "--out", out]
        status, new = sitting(arguments, *(moment if counts["kills"] < most_kills else ()))
        assert not new.keys() & acknowledged.keys(), "a block's number was given out twice"
        acknowledged |= new
        if acknowledged:
            counts["lost"] = max(counts["lost"], len(lost(out, acknowledged)))
        if status is not None:
            assert status == 0
            return counts + Counter(acknowledged=len(acknowledged))
        counts["kills"] += 1


def timed_sitting(arguments):
    """The wall seconds of a whole run, and its number of blocks."""
    started_s = time.monotonic()
    status, acknowledged = sitting(arguments)
    assert status == 0
    return time.monotonic() - started_s, len(acknowledged)
