"""`Consensus.self_supervised_loss`."""

import math
from functools import partial

import networkx as nx
import pytest
import torch
from heads import views
from helpers import between, close, degrees_apart, offsets, problem, rng, turns, uniform
from torch._dynamo.testing import CompileCounter

from torch_misync import InputError, MultiIrrepSync, fourier
from torch_misync.layer.static.forest import on_cycles as dense_on_cycles
from torch_misync.linalg.topology import on_cycles
from torch_misync.nn import DenseMultiIrrepSync

FORMS = pytest.mark.parametrize("form", ["sparse", "dense", "static"])


def loss_of(form, index, rot, weight=None, refine=True, student=None, turn=None, **places):
    """Of one graph's edge list, by any form of the layer. In the dense ones, the other pairs hold NaN."""
    count, given = int(index.max()) + 1, torch.ones_like(rot[..., 0, 0]) if weight is None else weight
    student = {"rot": rot, "weight": weight} | places | (student or {})
    if form == "sparse":
        found = MultiIrrepSync(3, refine=refine).consensus(index, rot, given, **places)
        return found.self_supervised_loss(**student, turn=turn)

    def dense(x, fill=math.nan):
        return None if x is None else x.new_full((count, count, *x.shape[1:]), fill).index_put(tuple(index), x)[None]

    layer = DenseMultiIrrepSync(3, refine=refine, static=form == "static")
    found = layer.consensus(dense(rot), dense(given, 0), **{name: dense(x) for name, x in places.items()})
    turn = None if turn is None else turn[None]
    return found.self_supervised_loss(**{name: dense(x) for name, x in student.items()}, turn=turn)


def scene(dim=3, graph=None, noise=0.0):
    """With exact translations, a weight of 0.5 for each edge, and its first edge turned by 90°."""
    data = problem(graph or nx.complete_graph(7), dim, noise)
    data.right = data.edge_rot.clone()
    data.edge_rot[0] = data.edge_rot[0] @ turns([math.pi / 2], dim)[0]
    place = torch.randn(data.num_nodes, dim, generator=rng(), dtype=torch.float64)
    data.edge_translation = offsets(data.truth, place, data.edge_index).requires_grad_()
    data.edge_weight = torch.full((data.num_edges,), 0.5, dtype=torch.float64, requires_grad=True)
    data.edge_rot.requires_grad_()
    return data


@FORMS
@pytest.mark.parametrize("dim", [2, 3])
def test_the_loss_is_the_distance_from_the_consensus_plus_the_weights_cross_entropy(form, dim):
    data = scene(dim)
    loss = loss_of(form, data.edge_index, data.edge_rot, data.edge_weight)
    assert loss.item() == pytest.approx(1.99 / 21 + math.log(2), abs=1e-3)  # A quarter turn is at the distance 2.
    loss.backward()
    close(data.edge_weight.grad, torch.tensor([2] + [-2] * 20).double() / 21, 1e-9)
    close(data.edge_rot.grad[0], (data.edge_rot[0] - data.right[0]).detach() / 2 / 21, 1e-3)


@FORMS
@pytest.mark.parametrize("refine", [False, True])
def test_descent_mends_a_wrong_pair(form, refine):
    data = scene(noise=1)
    loss_of(form, data.edge_index, data.edge_rot, refine=refine).backward()
    assert degrees_apart(data.edge_rot - 2 * 21 * data.edge_rot.grad, data.right)[0] < 10


@FORMS
def test_bridges_teach_nothing(form):
    data = scene(graph=nx.barbell_graph(5, 1), noise=1)
    bridges = {frozenset(edge) for edge in nx.bridges(nx.barbell_graph(5, 1))}
    nodes = list(nx.barbell_graph(5, 1))
    is_bridge = torch.tensor([frozenset((nodes[i], nodes[j])) in bridges for i, j in data.edge_index.T.tolist()])
    loss_of(form, data.edge_index, data.edge_rot, data.edge_weight, edge_translation=data.edge_translation).backward()
    for x in (data.edge_rot, data.edge_weight, data.edge_translation):
        assert torch.equal(x.grad.view(len(x), -1).any(1), ~is_bridge)


@FORMS
def test_a_pair_is_not_checked_by_its_own_reverse(form):
    rot = uniform(1).requires_grad_()
    loss = loss_of(form, torch.tensor([[0, 1], [1, 0]]), torch.cat([rot, rot.mT]), torch.full((2,), 0.5).double())
    assert loss == 0 and not torch.autograd.grad(loss, rot)[0].any()


@pytest.mark.parametrize("seed", range(12))
def test_cycles_agree_with_networkx(seed):
    graph = nx.gnm_random_graph(17, 12 + seed, seed=seed) if seed else nx.lollipop_graph(3, 14)
    mask = torch.from_numpy(nx.to_numpy_array(graph)).bool().triu()
    wanted = mask.clone()
    for i, j in nx.bridges(graph):
        wanted[min(i, j), max(i, j)] = False
    assert torch.equal(dense_on_cycles(mask[None])[0], wanted)
    assert torch.equal(on_cycles(torch.ones(17, 17).nonzero().T, 17, mask.flatten()), wanted.flatten())


@pytest.mark.parametrize("static", [False, True])
def test_masked_views_and_empty_scenes_change_nothing(static):
    (rot, translation), layer = views(6, 1), DenseMultiIrrepSync(3, refine=True, static=static)
    weight, turn = torch.rand(1, 6, 6, generator=rng()), uniform(6).float()[None]

    def loss(rot, weight, translation, turn, mask=None):
        found = layer.consensus(rot, weight, mask, edge_translation=translation)
        return found.self_supervised_loss(rot, weight, edge_translation=translation, turn=turn)

    def padded(x, axes=2):
        wide = x.new_full((2, *[8] * axes, *x.shape[1 + axes :]), math.nan)
        wide[:1, *[slice(6)] * axes] = x
        return wide.requires_grad_()

    inputs, mask = [*map(padded, (rot, weight, translation))], torch.arange(8) < torch.tensor([[6], [0]])
    found = loss(*inputs, padded(turn, 1), mask)
    close(found, loss(rot, weight, translation, turn), 1e-4)
    for gradient in torch.autograd.grad(found, inputs):
        assert gradient.isfinite().all() and not gradient[1].any() and not gradient[0, 6:].any()


@FORMS
def test_only_the_nearest_hypothesis_is_trained_and_trusted(form):
    data = problem(nx.complete_graph(7), noise=1)
    rot = torch.stack([uniform(21), data.edge_rot, math.nan * data.edge_rot], 1).requires_grad_()
    weight = torch.tensor([0.4, 0.6, 0]).double().repeat(21, 1).requires_grad_()
    loss_of(form, data.edge_index, rot, weight).backward()
    assert (rot.grad.flatten(2).any(2) == torch.tensor([False, True, False])).all()
    assert (weight.grad.sign() == torch.tensor([1, -1, 0])).all()


@pytest.mark.parametrize("refine", [False, True])
def test_any_symmetric_copy_is_right(refine):
    data, half = problem(nx.complete_graph(7), noise=0), turns([math.pi])[0]
    symmetry = torch.eye(3).double().repeat(7, 1, 1, 1).index_copy(0, torch.tensor([0]), half[None, None])
    translation = offsets(data.truth, torch.randn(7, 3, generator=rng()).double(), data.edge_index)
    places = {"edge_translation": translation} if refine else {}
    found = MultiIrrepSync(3, refine=refine).consensus(data.edge_index, data.edge_rot, node_symmetry=symmetry, **places)
    rot = data.edge_rot.clone()
    rot[:3] = half @ rot[:3]  # They start at the symmetric node.
    turned = {name: torch.cat([x[:3] @ half, x[3:]]) for name, x in places.items()}
    assert found.self_supervised_loss(rot, torch.ones(21), **turned) < 1e-3
    assert found.self_supervised_loss(rot.flip(0), torch.ones(21), **turned) > 1


@FORMS
@pytest.mark.parametrize("name", ["edge_translation", "edge_direction"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_misplaced_pair_is_mended_and_distrusted_in_any_unit(form, name, dim):
    data = scene(dim)
    right = data.edge_translation.detach()
    given = torch.cat([-right[:1], math.nan * right[1:2], right[2:]]).requires_grad_()
    losses = [
        loss_of(form, data.edge_index, data.right, data.edge_weight, student={name: k * given}, **{name: k * right})
        for k in (1, 1000)
    ]
    close(*losses, 1e-6)
    losses[0].backward()
    assert (data.edge_weight.grad > 0).tolist() == [True] + [False] * 20 and not given.grad[1].any()
    assert name == "edge_direction" or given.grad[0] @ right[0] < 0


@FORMS
def test_known_turns_are_undone_and_expose_a_collapse(form):
    data, turn = scene(noise=1), uniform(7, seed=5)
    first, second = turn[data.edge_index]
    loss = partial(loss_of, form, data.edge_index, data.edge_rot, edge_translation=data.edge_translation)
    moved = {
        "rot": first.mT @ data.edge_rot @ second,
        "edge_translation": (data.edge_translation[:, None] @ first)[:, 0],
    }
    close(loss(student=moved, turn=turn), loss(), 1e-9)
    identity = torch.eye(3).double().repeat(21, 1, 1)
    assert loss_of(form, data.edge_index, identity) < 1e-6 and loss_of(form, data.edge_index, identity, turn=turn) > 2


@pytest.mark.parametrize("static", [False, True])
def test_raw_matrices_are_projected_and_autocast_is_safe(static):
    rot, layer = views()[0], DenseMultiIrrepSync(3, refine=True, project=True, static=static)
    weight = torch.tensor([0.5, 1]).view(2, 1, 1).expand(2, 5, 5)
    wanted = layer.consensus(rot, weight).self_supervised_loss(rot, weight)
    raw, weight = (x.bfloat16().requires_grad_() for x in (4 * rot, weight))
    with torch.autocast("cpu"):
        found = layer.consensus(raw, weight)
        close(found.self_supervised_loss(raw, weight), wanted, 5e-3)
        wrong = found.self_supervised_loss(raw.flip(0), weight)  # Here a weight of exactly 1 is wrong.
    assert all(x.isfinite().all() and x.any() for x in torch.autograd.grad(wrong, (raw, weight)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("static", [False, True])
def test_the_teacher_needs_no_gradient_and_may_hear_distributions(mode, static):
    rot = views()[0].double()
    with mode():
        series = fourier.from_samples(rot[:, :, :, None], lmax=3)
        found = DenseMultiIrrepSync(3, static=static).consensus(edge_fourier=series)
    weight = torch.full((2, 5, 5), 0.3, dtype=rot.dtype, requires_grad=True)
    assert torch.autograd.gradcheck(found.self_supervised_loss, (rot.requires_grad_(), weight), fast_mode=True)
    assert found.self_supervised_loss(rot) < 0.1


@pytest.mark.parametrize("static", [False, True])
def test_it_compiles(static):
    layer, counter = (
        DenseMultiIrrepSync(2, refine=True, project=True, static=static),
        CompileCounter(),
    )

    def loss(rot, translation, turn):
        weight = rot[..., 0, 0].sigmoid()
        found = layer.consensus(rot, weight, edge_translation=translation)
        return found.self_supervised_loss(rot, weight, edge_translation=translation, turn=turn)

    compiled = torch.compile(loss, fullgraph=static, dynamic=True, backend=counter)
    for count in (5, 7):
        inputs = *views(count), uniform(2 * count).float().view(2, count, 3, 3).clone()
        close(compiled(*inputs), loss(*inputs), 1e-5)
    assert counter.frame_count == 1 or not static


def test_each_graph_of_a_batch_has_its_own_unit():
    data, layer = scene(noise=1), MultiIrrepSync(3, refine=True)
    index, rot, translation = data.edge_index, data.edge_rot, between(data.truth, data.edge_index)[:, 0] / 9
    translation = data.edge_translation + translation
    alone = loss_of("sparse", index, rot, edge_translation=translation)
    rot, translation = rot.repeat(2, 1, 1), torch.cat([translation, 50 * translation])
    found = layer.consensus(
        torch.cat([index, index + 7], 1), rot, batch=torch.arange(14) // 7, edge_translation=translation
    )
    close(found.self_supervised_loss(rot, edge_translation=translation), alone, 1e-4)


def test_bad_input_is_named():
    data = scene()
    rot, found = data.edge_rot, MultiIrrepSync(3, refine=True).consensus(data.edge_index, data.edge_rot)
    cases = {
        r"rot must be a tensor of shape \(21, 3, 3\)": {"rot": rot[1:]},
        r"weight must be a tensor of shape \(21,\)": {"rot": rot, "weight": torch.ones(20)},
        "weight must have as many": {"rot": rot[:, None].repeat(1, 2, 1, 1), "weight": torch.ones(21)},
        "weights are probabilities": {"rot": rot, "weight": -torch.ones(21)},
        "edge 0 is not finite": {"rot": math.nan * rot},
        "no positions to teach edge_direction": {"rot": rot, "edge_direction": rot[:, 0]},
        "a rotation for each view": {"rot": rot, "turn": rot},
    }
    for message, arguments in cases.items():
        with pytest.raises(InputError, match=message):
            found.self_supervised_loss(**arguments)


def test_no_edges_give_zero_with_a_gradient():
    rot = torch.zeros(0, 3, 3, requires_grad=True)
    loss = MultiIrrepSync(2).consensus(torch.zeros(2, 0).long(), rot, num_nodes=3).self_supervised_loss(rot)
    assert loss == 0 and loss.requires_grad
