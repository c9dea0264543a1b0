"""Edges of which only a group is stored inverted."""

import json
from pathlib import Path

import pytest
import torch
from helpers import changed, close, drive, posed

from torch_misync import InputError, read_graph, solve
from torch_misync.io import write_graph


def inverted(data, mask):
    """The same pairs, with the inverse measurements in a mask."""
    back = -(data.edge_translation[:, None] @ data.edge_rot)[:, 0]
    rot = torch.where(mask[:, None, None], data.edge_rot.mT, data.edge_rot)
    return changed(data, edge_rot=rot, edge_translation=torch.where(mask[:, None], back, data.edge_translation))


def loops(data):
    return data.edge_index.diff(dim=0)[0].abs() > 1


def same_answer(data, wanted):
    close(solve(data).rotations, solve(wanted).rotations, 1e-2)


@pytest.mark.parametrize("group", ["loops", "odometry"])
@pytest.mark.parametrize("make", [drive, posed])
def test_loop_closures_or_odometry(misync, dim, make, group):
    data = make(dim)
    write_graph("graph.g2o", inverted(data, loops(data) == (group == "loops")))
    told = misync("info graph.g2o").err
    assert f"--invert-only {group})" in told and "(--invert)" not in told
    assert "inverted" not in misync(f"solve graph.g2o --invert-only {group}").err
    same_answer(read_graph("graph.g2o", invert_only=group), data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [drive, posed])
def test_a_whole_file_is_still_named_as_such_and_a_right_one_not_at_all(misync, dim, make):
    data = make(dim)
    write_graph("graph.g2o", data)
    read_graph("graph.g2o")
    told = misync("info graph.g2o --invert").err
    assert "--invert-only" not in told and (make is drive or "leave out invert=True" in told)


def test_without_translations_a_plane_cannot_tell_loops_from_odometry(misync):
    data = drive(2)
    write_graph("graph.csv", changed(inverted(data, loops(data)), edge_translation=None))
    told = misync("info graph.csv").err
    assert "the loop closures fit far better inverted" in told and "or else the steps of odometry" in told


def test_solve_warns_of_inverted_loop_closures():
    data = drive(sway=0.3)
    with pytest.warns(UserWarning, match="the loop closures fit far better inverted"):
        solve(inverted(data, loops(data)))


def halves():
    """The lines of a graph's edges, of which every third is stored inverted."""
    data = posed(3)
    write_graph("graph.g2o", inverted(data, torch.arange(data.num_edges) % 3 == 0))
    lines = [line for line in Path("graph.g2o").read_text().splitlines() if line.startswith("EDGE")]
    return data, lines[::3], [line for k, line in enumerate(lines) if k % 3]


def test_one_of_several_files(misync):
    data, wrong, right = halves()
    Path("a.g2o").write_text("\n".join(right))
    Path("b.g2o").write_text("\n".join(wrong))
    assert "the edges of b.g2o fit far better inverted" in misync("info a.g2o b.g2o").err
    same_answer(read_graph(["a.g2o", Path("b.g2o").resolve()], invert_only="b.g2o"), data)
    with pytest.raises(InputError, match=r"it has loops, odometry, a\.g2o, b\.g2o"):
        read_graph(["a.g2o", "b.g2o"], invert_only="c.g2o")


def test_one_kind_of_record_which_is_written_back_as_it_was_stored(misync):
    data, wrong, right = halves()
    Path("mixed.g2o").write_text("\n".join(right + [x.replace("EDGE_SE3:QUAT", "EDGE_SE3") for x in wrong]))
    assert "(--invert-only EDGE_SE3)" in misync("info mixed.g2o").err
    misync("denoise mixed.g2o --invert-only edge_se3 -o clean.g2o")
    same_answer(read_graph("clean.g2o", invert_only="EDGE_SE3"), data)


def test_preprocessing_starts_again_for_another_group(misync):
    Path("raw").mkdir()
    write_graph("raw/a.g2o", drive())
    runs = (misync(f"preprocess raw out --workers 1 --json --invert-only {x}") for x in ("loops", "odometry"))
    assert [json.loads(run.out)["processed"] for run in runs] == [1, 1]
