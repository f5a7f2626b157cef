import pytest

from cvxbmal.tables.memory import memory_limit


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "1000\n"}, 1000),
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max"}, 2000),
        ("5:cpu:/a\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": "3000", "a/memory.max": "5"}, 3000),
        ("0::/", {"memory.max": "max"}, None),
    ],
)
def test_the_limit_is_that_of_the_tightest_control_group(tmp_path, groups, files, expected):
    unlimited = memory_limit(tmp_path / "elsewhere")
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{key}": files[key] for key in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory_limit(tmp_path) == (expected or unlimited)
