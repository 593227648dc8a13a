"""Model files and state dicts give back the model that was stored."""

import copy
import os

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.serialization import config

from torch_pacbayes import GibbsAggregator, load, save
from torch_pacbayes.samplers import ProjectedLangevin

from .problems import linear_data

X, Y = linear_data(40, [2.0, 0.0, -1.0])


def assert_same(first, second, x=X):
    assert torch.equal(first(x), second(x))
    assert all(map(torch.equal, first.predict_interval(x), second.predict_interval(x)))
    assert pd.DataFrame(first.posterior.summary()).equals(pd.DataFrame(second.posterior.summary()))
    assert torch.equal(first.posterior.draws()["coef"], second.posterior.draws()["coef"])
    assert first.posterior.diagnostics == second.posterior.diagnostics


@pytest.mark.parametrize("sampler", ["exact", ProjectedLangevin(num_chains=np.int64(20))])
def test_a_model_comes_back_whole(sampler, tmp_path):
    model = GibbsAggregator(sampler=sampler, size_ratio=np.float64(0.4), seed=3)
    save(model.fit(X, Y, feature_names=["a", "é", "c"]), tmp_path / "new" / "model.pt")
    loaded = load(tmp_path / "new" / "model.pt")
    assert_same(model, loaded)
    assert (loaded.sampler, loaded.size_ratio, loaded.seed) == (model.sampler, 0.4, 3)


def test_a_state_dict_is_all_tensors_and_loads_into_an_unfitted_parent():
    model = GibbsAggregator().fit(X, Y)
    state = nn.Sequential(model).state_dict()
    assert all(map(torch.is_tensor, state.values()))
    parent = nn.Sequential(GibbsAggregator())
    parent.load_state_dict(state)
    assert_same(model, parent[0])
    key = list(state)[len(state) // 2]
    del state[key]
    with pytest.raises(RuntimeError, match=f"Missing key.*{key}"), pytest.warns(match="but lacks"):
        parent.load_state_dict(state)


def test_targets_still_share_their_rows_once_loaded(tmp_path):
    paths = tmp_path / "first.pt", tmp_path / "second.pt"
    x, y = linear_data(100, np.ones(40) / 6)
    model = GibbsAggregator(sampler=ProjectedLangevin(2, 4, 2, tolerance=1e9), spike_scale=1)
    save(model.fit(x, y[:, None].repeat(1, 4)), paths[0])
    save(load(paths[0]), paths[1])
    assert paths[1].stat().st_size < 1.05 * paths[0].stat().st_size


def test_casting_the_module_does_not_round_the_posterior():
    model = GibbsAggregator().fit(X, Y)
    assert_same(model, copy.deepcopy(model).half())


def test_your_own_dictionary_is_passed_again(tmp_path):
    path = tmp_path / "model.pt"
    model = GibbsAggregator(nn.Linear(3, 4).double(), sampler="exact").fit(X, Y)
    save(model, path)
    assert_same(model, load(path, dictionary=nn.Linear(3, 4)))
    with pytest.raises(ValueError, match="only the weights of its dictionary, a Linear"):
        load(path)
    with pytest.raises(ValueError, match="does not fit the dictionary"):
        load(path, dictionary=nn.Linear(3, 5))


def test_a_bad_file_is_refused(tmp_path):
    path = tmp_path / "model.pt"
    with pytest.raises(FileNotFoundError, match="no model file"):
        load(path)
    save(GibbsAggregator(), path)
    contents = torch.load(path, weights_only=True)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    torch.save(contents | {"version": 99}, path)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load(path)


def test_torchs_checksum_option_neither_refuses_a_good_file_nor_hides_damage(tmp_path):
    path, earlier = tmp_path / "model.pt", tmp_path / "earlier.pt"
    model = GibbsAggregator(sampler="exact").fit(X, Y)
    with config.patch({"save.compute_crc32": False, "load.mmap": True}):
        save(model, path)
        assert not torch.serialization.get_crc32_options()
        torch.save(torch.load(path), earlier)  # as release 0.2.0 wrote it, with no checksums
        for each in (path, earlier):
            assert_same(model, load(each))
    values = max(model.state_dict().values(), key=torch.numel).numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(values, values[::-1]))
    earlier.write_bytes(earlier.read_bytes()[:-200])
    for each in (path, earlier):
        with pytest.raises(ValueError, match="damaged"):
            load(each)


def test_saving_keeps_a_link_and_refuses_a_pipe(tmp_path):
    x, y = linear_data(30, [1.0, 0.0])
    model, link, pipe = GibbsAggregator(sampler="exact").fit(x, y), tmp_path / "a", tmp_path / "b"
    link.symlink_to(tmp_path / "model.pt")
    save(model, link)
    assert link.is_symlink() and torch.equal(load(tmp_path / "model.pt")(x), model(x))
    os.mkfifo(pipe)
    with pytest.raises(ValueError, match="is a device or a pipe"):
        save(model, pipe)
    assert pipe.is_fifo()
