"""The limits of containers, SLURM jobs and systemd services, read from made-up trees."""

import mmap
import sys
from functools import partial

import numpy as np
import pytest

from gpumaps.runtime import control_groups, memory

V1 = {"cpu/cpu.cfs_period_us": "100000\n", "cpu/cpu.cfs_quota_us": "-1\n"}


def machine(root, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="latin-1")
    return root


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "1000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, None),
        ("0::/a/b:c\n", {"a/cpu.max": "300000 100000", "a/b:c/cpu.max": "800000 100000", "d/cpu.max": "1 1"}, 3),
        ("0::/a/b\n", {"a/cpu.max": "max 100000", "a/b/cpu.max": "200000 50000"}, 4),
        ("3:cpu,cpuacct:/\n0::/\n", V1, None),
        ("4:memory:/a\n3:cpu,cpuacct:/docker/7f\n", V1 | {"cpu/cpu.cfs_quota_us": "400000\n"}, 4),
        ("1:cpu:/a\n", V1 | {"cpu/a/cpu.cfs_quota_us": "50000", "cpu/a/cpu.cfs_period_us": "10000"}, 5),
        ("2:cpuset:/\n", V1 | {"cpu/cpu.cfs_quota_us": "400000\n"}, None),
        ("0::/\n", {"cpu.max": ""}, None),
        ("0::/\n", {"cpu.max": "100000 0"}, None),
        ("0::/\n", {"cpu.max": "\xff\x00 ?"}, None),
        ("\xff\n\n", {}, None),
        (None, {"cpu.max": "200000 100000\n"}, None),
    ],
)
def test_the_quota_is_the_lowest_of_a_group_and_its_parents(tmp_path, groups, files, quota):
    assert control_groups.cpu_quota(machine(tmp_path, groups, files)) == quota


def group(folder, limit, held, version=2):
    """It holds 5 bytes of shared memory too, and a great deal of files."""
    if version == 1:
        stat = f"rss 1\ntotal_cache 700\ntotal_rss {held - 5}\ntotal_shmem 5\n"
        return {f"memory/{folder}/memory.limit_in_bytes": f"{limit}\n", f"memory/{folder}/memory.stat": stat}
    return {f"./{folder}/memory.max": f"{limit}\n", f"./{folder}/memory.stat": f"anon {held - 5}\nfile 700\nshmem 5\n"}


@pytest.mark.parametrize(
    ("groups", "files", "left"),
    [
        ("0::/\n", group("", 1000, 100), 900),
        ("0::/\n", group("", "max", 100), None),
        ("0::/job/step/task\n", group("job", 1000, 600) | group("job/step", "max", 50), 400),
        ("0::/job/step\n", group("job", 1000, 600) | group("job/step", 500, 50) | group("other", 9, 8), 400),
        ("0::/job/step\n", group("job", 1000, 600) | group("job/step", 300, 50), 250),
        ("0::/\n", group("", 1000, 1200), 0),
        ("4:memory:/slurm/job\n3:cpu:/other\n", group("slurm/job", 1000, 100, 1) | group("other", 9, 8, 1), 900),
        ("4:memory:/docker/7f\n0::/\n", group("", 1000, 100, 1), 900),
        ("4:memory:/\n", group("", 2**63 - 4096, 100, 1), None),
        (None, {}, None),
    ],
)
def test_free_memory_is_the_least_that_a_group_or_a_parent_has_left(tmp_path, monkeypatch, groups, files, left):
    monkeypatch.setattr(memory, "memory_left", partial(control_groups.memory_left, machine(tmp_path, groups, files)))
    if left is None:
        assert memory.free_memory() > 10**6
    else:
        assert memory.free_memory() == left
        with pytest.raises(ValueError, match="Use fewer rows"):
            memory.require_memory(10**9, "A table", "Use fewer rows.")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's account of a process")
def test_without_a_groups_account_the_process_counts_but_not_a_file_that_it_has_mapped(tmp_path):
    left = partial(control_groups.memory_left, machine(tmp_path, "0::/\n", {"memory.max": str(10**12)}))
    np.save(tmp_path / "rows.npy", np.ones(10**7))
    (before,), rows = left(), np.load(tmp_path / "rows.npy", mmap_mode="r")
    assert rows.sum() == 10**7 and left()[0] > before - 2e7
    # Fresh pages, as the allocator may hand out some that the process holds already.
    with mmap.mmap(-1, rows.nbytes, mmap.MAP_PRIVATE) as copy:
        copy.write(rows.data)
        assert left()[0] < before - 0.75 * rows.nbytes
