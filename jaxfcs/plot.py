"""Scans, θ(s) and fits on Matplotlib axes. Each function returns the axes that it drew on."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray

from jaxfcs.inference.result import FitResult
from jaxfcs.numerics.types import UserInput
from jaxfcs.statistics.scgf import scgf as _scgf
from jaxfcs.status import InputError, Status
from jaxfcs.systems.base import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["fit", "scan_curves", "scan_map", "scgf"]

_GREEK = {"alpha", "beta", "gamma", "delta", "Delta", "epsilon", "kappa", "omega", "Omega", "phi"}


def scan_map(
    result: xarray.Dataset,
    quantity: int | str | xarray.DataArray = 1,
    *,
    ax: "Axes | None" = None,
    label: str | None = None,
    **style: UserInput,
) -> "Axes":
    """A colour map of a scan over two parameters, the first of them horizontal.

    Args:
        result: from `scan`, narrowed with `.sel` to two parameters.
        quantity: an order, `"fano"`, the name of a variable, or a `DataArray` over the grid.
            Points whose status is not OK are grey.
        ax: the axes to draw on; new ones by default.
        label: of the colour bar.
        style: for `pcolormesh`.
    """
    values, name = _select(result, quantity, (2,))
    ax = _axes(ax)
    x, y = values.dims
    values = values.sortby([x, y])
    mesh = ax.pcolormesh(values[x], values[y], values.T, **{"rasterized": True, **style})
    ax.figure.colorbar(mesh, ax=ax, label=label or name)
    ax.set(xlabel=_symbol(x), ylabel=_symbol(y), facecolor="0.8")
    return ax


def scan_curves(
    result: xarray.Dataset,
    quantity: int | str | xarray.DataArray = 1,
    *,
    x: str | None = None,
    ax: "Axes | None" = None,
    **style: UserInput,
) -> "Axes":
    """A quantity against the parameter `x`, with a curve for each value of a second parameter.

    The arguments are those of `scan_map`; `style` goes to `plot`.
    """
    values, name = _select(result, quantity, (1, 2))
    x = x or str(values.dims[0])
    varying = [*values.dims, *(name for name in values.coords if values[name].ndim == 1)]
    if x not in varying:
        raise InputError(f"x must be one of {list(dict.fromkeys(varying))}, got {x!r}.")
    ax = _axes(ax)
    others = [dim for dim in values.dims if dim != values[x].dims[0]]
    if others:
        for curve in values.transpose(others[0], ...):
            legend = f"{_symbol(others[0])} = {curve[others[0]].item():.3g}"
            ax.plot(curve[x], curve, **{"label": legend, **style})
        ax.legend()
    else:
        ax.plot(values[x], values, **style)
    ax.set(xlabel=_symbol(x), ylabel=name)
    return ax


def scgf(system: System, s: UserInput, *, ax: "Axes | None" = None, **style: UserInput) -> "Axes":
    """θ(s), with gaps where it does not exist."""
    ax = _axes(ax)
    ax.plot(s, _scgf(system, s, full_output=True).theta, **style)
    ax.set(xlabel="$s$", ylabel=r"$\theta(s)$")
    return ax


def fit(result: FitResult, *, x: str | None = None, axes: UserInput = None) -> np.ndarray:
    """For each measured order, the data with the fitted values, and the residuals beneath.

    Args:
        result: from `fit`.
        x: the setting along the horizontal axis; by default the first that varies, or the row.
        axes: an array of shape `(2, measured orders)` to draw on; new ones by default.
    """
    data = result.measurement
    measured = np.atleast_2d(data.cumulants)
    predicted = np.atleast_2d(result.predicted)
    errors = None if data.errors is None else np.atleast_2d(data.errors)
    columns = {**data.settings, "window": data.window}
    varying = {name: values for name, values in columns.items() if np.ndim(values)}
    varying["row"] = np.arange(1, len(measured) + 1)
    x = x or next((name for name, values in varying.items() if len(set(values)) > 1), "row")
    if x not in varying:
        raise InputError(f"x must be one of {list(varying)}, got {x!r}.")
    orders = np.flatnonzero(~np.isnan(measured).all(0))
    rows = np.argsort(varying[x])
    if axes is None:
        layout = {
            "height_ratios": [3, 1],
            "figsize": (1 + 3.2 * len(orders), 4.2),
            "layout": "constrained",
        }
        axes = _pyplot().subplots(2, len(orders), sharex=True, squeeze=False, **layout)[1]
    at = varying[x][rows]
    for n, top, bottom in zip(orders, *axes, strict=True):
        error = None if errors is None else errors[rows, n]
        misfit = (measured - predicted)[rows, n]
        top.errorbar(at, measured[rows, n], error, fmt="o", markersize=4, label="data")
        top.plot(at, predicted[rows, n], "-" if 1 < len(set(at)) == len(at) else "x", label="fit")
        top.set(ylabel=rf"$\kappa_{{{n + 1}}}$")
        bottom.axhline(0, color="0.6")
        bottom.plot(at, misfit if error is None else misfit / error, "o", markersize=4)
        bottom.set(
            xlabel=_symbol(x), ylabel="residual" if error is None else r"residual / $\sigma$"
        )
        if x == "row":
            bottom.set_xticks(at[:: -(-len(at) // 8)])
    axes[0][0].legend()
    return axes


def _axes(ax: "Axes | None") -> "Axes":
    return ax if ax is not None else _pyplot().subplots(layout="constrained")[1]


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need Matplotlib: install jaxfcs with its 'plot' extra.") from None
    return pyplot


def _symbol(name: UserInput) -> str:
    return rf"$\{name}$" if name in _GREEK else f"${name}$" if len(name) == 1 else name


def _select(
    result: xarray.Dataset, quantity: int | str | xarray.DataArray, ranks: tuple[int, ...]
) -> tuple[xarray.DataArray, str]:
    orders = result["order"].values.tolist() if "order" in result.dims else []
    if isinstance(quantity, xarray.DataArray):
        values = quantity
        name = str(quantity.name or "")
    elif quantity == "fano" and 2 in orders:
        values = result.cumulants.sel(order=2) / result.cumulants.sel(order=1)
        name = r"$\kappa_2/\kappa_1$"
    elif quantity in orders:
        values = result.cumulants.sel(order=quantity)
        name = rf"$\kappa_{{{quantity}}}$"
    elif quantity in result.data_vars:
        values = result[quantity]
        name = str(quantity)
    else:
        raise InputError(
            f"quantity must be an order in {orders}, 'fano' (from order 2), a variable of the "
            f"result or a DataArray, got {quantity!r}."
        )
    if name != "status":
        values = values.where(result["status"] == Status.OK.value)
    if values.ndim not in ranks:
        raise InputError(
            f"result must vary in {' or '.join(map(str, ranks))} parameters, but has "
            f"{values.dims}; narrow it with .sel or .isel."
        )
    return values, name
