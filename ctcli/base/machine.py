"""The cores and the memory that the machine, its cgroups and its scheduler give this job."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def granted_cores(root: Path = _ROOT) -> int:
    """The cores that this job was given. `root` is the folder that holds proc and sys."""
    variables = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS")
    counts = [_affinity(), *map(_variable, variables), *map(_cpu_quota, _cgroups("cpu", root))]
    return min(filter(None, counts))


def free_memory(root: Path = _ROOT) -> int:
    """The bytes that this job can still allocate without swapping or being killed."""
    import psutil

    amounts = [psutil.virtual_memory().available]
    amounts += [room for group in _cgroups("memory", root) for room in _memory_left(group)]
    # Slurm grants memory for the CPUs that it allocated, however few threads run on them.
    cpus = _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE") or _affinity()
    megabytes = _variable("SLURM_MEM_PER_NODE"), _variable("SLURM_MEM_PER_CPU") * cpus
    return min(amounts + [amount * 2**20 for amount in megabytes if amount])


def _affinity() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _variable(name: str) -> int:
    """The count in an environment variable, or 0 if it holds none."""
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0


def _text(file: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(file.read_bytes()).strip()
    return ""


def _cpu_quota(group: Path) -> int:
    """A cgroup's quota in whole cores, or 0. With no quota, v2 says `max` and v1 says -1."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    with suppress(ValueError, ZeroDivisionError):
        quota, period = map(int, " ".join(_text(group / file) for file in files).split())
        return math.ceil(quota / period) if quota > 0 else 0
    return 0


def _memory_left(group: Path) -> list[int]:
    """What is left under each of a cgroup's limits once the kernel has dropped its file cache."""
    counters = dict(re.findall(r"(\w+) (\d+)", _text(group / "memory.stat")))
    # In v1, only the counters named total_ include the groups below. Shared memory and tmpfs are
    # on neither list, which is right because they cannot be dropped.
    cache = sum(
        int(counters.get(f"total_{name}", counters.get(name, 0)))
        for name in ("active_file", "inactive_file")
    )
    usage = _text(group / "memory.current") or _text(group / "memory.usage_in_bytes")
    used = max(0, int(usage) - cache) if usage.isdecimal() else 0
    limits = [_text(group / f"memory.{name}") for name in ("max", "high", "limit_in_bytes")]
    limits.append(counters.get("hierarchical_memory_limit", ""))  # of ancestors that are hidden
    return [max(0, int(limit) - used) for limit in limits if limit.isdecimal()]


def _cgroups(controller: str, root: Path) -> list[Path]:
    """The folders of this process's cgroup and of its ancestors, whose limits all apply."""
    folders = []
    for controllers, group in re.findall(r"(?m)^\d+:(.*?):(.*)", _text(root / "proc/self/cgroup")):
        if controllers and controller not in controllers.split(","):
            continue
        for top, place in _mounts(controller if controllers else None, root):
            with suppress(ValueError):  # this mount shows another part of the hierarchy
                inner = PurePosixPath(group).relative_to(top)
                if ".." not in inner.parts:
                    folders += [root / place.lstrip("/") / part for part in (inner, *inner.parents)]
    return folders or [root / "sys/fs/cgroup", root / "sys/fs/cgroup" / controller]


def _mounts(controller: str | None, root: Path) -> Iterator[tuple[str, str]]:
    """The topmost group and the mount point of each mount of a v1 controller, or else of v2."""
    pattern = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for top, place, kind, options in re.findall(pattern, _text(root / "proc/self/mountinfo")):
        if controller in options.split(",") if controller else kind == "cgroup2":
            yield _unescaped(top), _unescaped(place)


def _unescaped(path: str) -> str:
    """The kernel writes a space or a backslash in a mount's path as three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), path)
