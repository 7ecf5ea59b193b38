"""Ways to spoil honest estimates `x` of `data`, each by an amount `size` that is 0 for none."""

import numpy as np
import xarray as xr

from pilottrack import inference


def squared_error(x, data):
    return (abs(x.h_mean - data.h) ** 2).sum("antenna")


def moved(x, data, towards, size):
    """h_mean moved part of the way, with h_mse rescaled so that the NEES gives nothing away."""
    x = x.assign(h_mean=x.h_mean + size * (towards - x.h_mean))
    return x.assign(h_mse=x.h_mse * (squared_error(x, data) / x.h_mse).mean())


def told(data):
    return inference.track(data, "jc-kf", check_fit=False)


def noise(like):
    return like.copy(data=np.random.default_rng(0).normal(size=like.shape))


def alternating(x, axis):
    return xr.DataArray((-1.0) ** np.arange(x.sizes[axis]), dims=axis)


def two_devices(x):
    return alternating(x, "device") * (np.arange(x.sizes["device"]) < 2)


def peek(x, data, size):
    return moved(x, data, x.h_mean.shift(slot=-1).fillna(x.h_mean), size)


def truth_in_the_mean(x, data, size):
    return moved(x, data, data.h, size)


def truth_in_the_variance(x, data, size):
    return x.assign(h_mse=x.h_mse + size * (squared_error(x, data) - x.h_mse))


def q_in_the_mean(x, data, size):
    return moved(x, data, told(data).h_mean, size)


def q_in_the_activity(x, data, size):
    """Calibrated, since it tells the truth in a random share of the slots."""
    shown = np.random.default_rng(0).random(x.q_prob.shape) < size
    return x.assign(q_prob=x.q_prob.where(~shown, data.q))


def q_in_the_evidence(x, data, size):
    return x.assign(log_lik=x.log_lik + size * (told(data).log_lik - x.log_lik))


def overconfidence(x, data, size):
    return x.assign(h_mse=x.h_mse / (1 + size))


def devices_that_cancel(x, data, size):
    return x.assign(h_mse=x.h_mse / (1 + size * two_devices(x)))


def halves_that_cancel(x, data, size):
    return x.assign(h_mse=x.h_mse / (1 + size * np.sign(x.slot - x.slot.mean())))


def runs_that_cancel(x, data, size):
    return x.assign(h_mse=x.h_mse / (1 + size * alternating(x, "run")))


def offset(x, data, size):
    return x.assign(h_mean=x.h_mean + size)


def offsets_that_cancel(x, data, size):
    return x.assign(h_mean=x.h_mean + size * alternating(x, "antenna"))


def shrinking(x, data, size):
    return x.assign(h_mean=x.h_mean * (1 - size))


def lateness(x, data, size):
    return moved(x, data, x.h_mean.shift(slot=1).fillna(x.h_mean), size)


def low_activity(x, data, size):
    return x.assign(q_prob=x.q_prob - size)


def activities_that_cancel(x, data, size):
    return x.assign(q_prob=x.q_prob + size * two_devices(x))


def decisions(x, data, size):
    return x.assign(q_prob=x.q_prob + size * (x.q_prob.round() - x.q_prob))


def high_evidence(x, data, size):
    return x.assign(log_lik=x.log_lik + size)


def low_evidence(x, data, size):
    return high_evidence(x, data, -size)


def noisy_evidence(x, data, size):
    return x.assign(log_lik=x.log_lik + size * noise(x.log_lik))
