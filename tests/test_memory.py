import pytest

from torch_hpr._common.memory import _limits


@pytest.mark.parametrize(
    ("membership", "limit"),
    [("0::/job/step", "job/memory.max"), ("3:cpu:/\n4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_a_batch_job_s_limit_is_found_above_its_own_group(tmp_path, membership, limit):
    files = {"proc/self/cgroup": membership, f"sys/fs/cgroup/{limit}": "4096\n", "sys/fs/cgroup/memory.max": "max\n"}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert list(_limits(tmp_path)) == [4096]
    usage = "anon 1000\nfile 2000\nshmem 96\n" if limit.endswith("max") else "rss 1\ntotal_rss 1096\ncache 2000\n"
    (tmp_path / "sys/fs/cgroup" / limit).with_name("memory.stat").write_text(usage)
    assert list(_limits(tmp_path)) == [3000]
