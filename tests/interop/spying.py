"""What an adapter asks of ``sample``, without the cost of sampling."""

from types import SimpleNamespace
from unittest import mock

import pytest

from ais_jax.interop import models


def call_of_sample(adapter, *args, **kwargs):
    spy = mock.Mock(side_effect=InterruptedError)
    with mock.patch.object(models, "sample", spy), pytest.raises(InterruptedError):
        adapter(*args, **kwargs)
    _, log_density, init = spy.call_args.args
    return SimpleNamespace(log_density=log_density, init=init, **spy.call_args.kwargs)
