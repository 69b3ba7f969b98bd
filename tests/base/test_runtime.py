import pytest
import torch

from ctcli.base import runtime
from ctcli.base.errors import InputError
from ctcli.projector import selection
from ctcli.projector.gpu.torch_radon_backend import TorchRadonBackend
from ctcli.training import processes
from tests.support import small


def test_a_device_that_lacks_an_operation_is_named(monkeypatch):
    def missing(*_):
        raise NotImplementedError("aten::_fft_r2c")

    assert runtime.device_fault(torch.device("cpu")) is None
    monkeypatch.setattr(torch.fft, "rfft", missing)
    assert runtime.device_fault(torch.device("cpu")) == "the FFT fails (aten::_fft_r2c)"


def test_auto_falls_back_to_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(runtime, "device_fault", lambda device: "the FFT fails")
    with pytest.warns(UserWarning, match="on mps the FFT fails"):
        assert runtime.choose_device("auto").type == "cpu"
    with pytest.raises(InputError, match='device="cpu"'):
        runtime.choose_device("mps")


def test_float32_turns_tf32_off(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    monkeypatch.setenv("CTCLI_PRECISION", "float32")
    runtime.configure()
    assert not torch.backends.cudnn.allow_tf32


def test_world_size_alone_is_not_torchrun(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.delenv("RANK", raising=False)
    with processes.process_group(torch.device("cpu")) as group:
        assert group.size == 1


def test_gpu_backends_say_what_they_lack(monkeypatch):
    assert "4096" in TorchRadonBackend.refusal(small(detector="flat", views=4097))
    pytest.importorskip("triton")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    assert "C compiler" in selection.unavailable("triton", torch.device("cuda"))
