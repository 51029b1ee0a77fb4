"""Telling a network's trunk from its head, which turns the last hidden layer into logits."""

from collections.abc import Callable

from torch import Tensor, nn

from somnotorch.runtime.errors import ConfigError

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d)
_NO_LAYER = "has no linear or convolutional layer that could be its head."


def heads_of(network: nn.Module) -> dict[str, nn.Module]:
    """Its modules ``head`` and ``heads``, or else its last linear or convolutional layer."""
    named = {name: one for name, one in network.named_children() if name in ("head", "heads")}
    if named:
        return named
    layers = [(name, one) for name, one in network.named_modules() if isinstance(one, _LAYERS)]
    if not layers:
        raise ConfigError("model.network", f"{_NO_LAYER} Name its head `head`.")
    return dict(layers[-1:])


def last_layers_input(network: nn.Module, run: Callable[[], object]) -> Tensor:
    """What the last linear or convolutional layer gets during `run`, with its width last."""
    latest: dict[str, Tensor] = {}

    def keep(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        is_linear = isinstance(layer, nn.Linear)
        latest["input"] = arguments[0] if is_linear else arguments[0].movedim(1, -1)

    layers = [one for one in network.modules() if isinstance(one, _LAYERS)]
    hooks = [layer.register_forward_pre_hook(keep) for layer in layers]
    try:
        run()
    finally:
        for hook in hooks:
            hook.remove()
    if not latest:
        raise ConfigError("model.network", f"{_NO_LAYER} Give it a method last_hidden_layer.")
    return latest["input"]
