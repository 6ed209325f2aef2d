"""``CDADTOptimizer``: checks arguments, holds state, and runs the two exchanges of a step."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils._pytree import tree_map_only

from torch_cdadt.errors import ConvergenceWarning, InputError
from torch_cdadt.linalg import norm
from torch_cdadt.network import Communicator, polynomial
from torch_cdadt.optim import fixed_step, options, quasi_newton, tracking
from torch_cdadt.optim.rule import DEFAULT_TOLERANCE, coarsest_dtype
from torch_cdadt.optim.slot import Slot, State
from torch_cdadt.optim.status import Field, Status, flush

STATE_FORMAT = 1
_PATIENCE = 60  # steps without a better stationarity after which the self-tuning rule counts as stalled


class CDADTOptimizer(torch.optim.Optimizer):
    """Minimizes ``Σ f_i(X)`` subject to ``Σ XᵀM_iX = I``, where agent ``i`` talks only to its neighbors.

    Each of the ``d`` agents tracks the mean gradient ``U`` and the mean product ``V``, then steps and mixes::

        U_i ← Σ_j W(i, j) (U_j + ∇f_j(X_j) - ∇f_j(previous X_j))
        V_i ← Σ_j W(i, j) (V_j + M_j X_j - M_j (previous X_j))
        H_i = d U_i (3I - d X_iᵀV_i) / 2 - d² V_i sym(X_iᵀU_i) + beta d V_i (d X_iᵀV_i - I)
        X_i ← Σ_j W(i, j) (X_j - lr H_j)

    With ``lr`` that is Algorithm 1 of Wang, Xiao and Liu. Without it, ``W`` gives way to a polynomial in ``W`` and
    ``lr H`` to a preconditioned L-BFGS step, which needs full-batch gradients and nothing else. Ordinary parameters
    get plain gradient tracking, in the same messages.

    Args:
        params: Parameters or parameter groups. Every agent must have the same shapes, in the same order.
        comm: From :func:`init` or :func:`simulate`.
        lr: The paper's ``η``, or ``None`` to tune the step.
        beta: The penalty on constraint violation. Used with ``lr`` only, as are the next three.
        momentum: Heavy-ball momentum on ``H``.
        precondition: Multiply ``H`` by a local approximation of ``M⁻¹``.
        gossip: Rounds for each of a step's two exchanges, or ``"full"`` for as many as nearly average.
        tol: The bound on :attr:`stationarity` and :attr:`feasibility`: by default 1e-6, or 3e-4 in float32.
    """

    def __init__(
        self,
        params: ParamsT,
        comm: Communicator,
        lr: float | None = None,
        beta: float = 1.0,
        *,
        momentum: float = 0.0,
        precondition: bool = False,
        gossip: int | Literal["full"] = 1,
        tol: float | None = None,
    ) -> None:
        if not isinstance(comm, Communicator):
            raise InputError(f"comm must come from torch_cdadt.init() or simulate(), got {comm!r}")
        options.check_options(tol, gossip)
        self.comm = comm
        self._wants_to_stop = False
        super().__init__(params, {"lr": lr, "beta": beta, "momentum": momentum, "precondition": precondition})
        self._shared.update(format=STATE_FORMAT, agents=[comm.rank, len(comm.ranks), comm.size], steps=0)
        self._shared.update(tol=tol, gossip=gossip, layout=None)

    @property
    def steps(self) -> int:
        """Calls of :meth:`step` so far."""
        return self._shared["steps"]

    @property
    def converged(self) -> bool:
        """Whether every agent met ``tol``. It changes on all agents at the same step, as do the properties below."""
        return self._shared.get("converged", False)

    @property
    def stationarity(self) -> float:
        """The worst agent's Riemannian gradient, relative to the steepest slope that it has met.

        Without ``lr``, it is also no less than the squared relative length of the last steps.
        """
        return self._shared.get("stationarity", math.inf)

    @property
    def feasibility(self) -> float:
        """The worst agent's ``‖d·X_iᵀV_i - I‖``."""
        return self._shared.get("feasibility", math.inf)

    @property
    def stalled(self) -> bool:
        """Whether the self-tuning rule has long made no progress."""
        return self._self_tuning and self._idle_steps >= _PATIENCE

    @property
    def stop_requested(self) -> bool:
        """Whether word of some agent's :meth:`request_stop` has reached all."""
        return self._shared.get("stop_requested", False)

    def request_stop(self) -> None:
        """Asks all agents to leave the loop at one step. It does not communicate, so a signal handler may call it."""
        self._wants_to_stop = True

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], float]) -> float: ...

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Takes one step. Every agent must call it, with or without gradients of its own.

        Raises:
            DivergenceError: On every agent at the same step, if one had a gradient or a step that was not finite.
            InputError: On every agent, at the first step, if they differ in parameters or options.
            NetworkError: If a neighbor is lost.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        slots = self.slots()
        with self._full_precision():
            fresh = self._start_if_changed(slots)
            status = Status(self._shared, self.comm, self._rounds(slots), slots[0].param)
            if fresh and self._self_tuning:  # that rule's start has moved the point, so the gradient is only checked
                status.blame(Field.BAD_GRADIENT, _not_finite([slot.gradient for slot in slots]))
                status.gossip([], Field.BAD_GRADIENT)
            else:
                self._track(slots, status)
                self._move(slots, status)
        self._shared["steps"] += 1
        return loss

    @torch.no_grad()
    def finalize(self) -> None:
        """Sets the parameters to the agents' mean, made exactly feasible, and the same on all. All must call it."""
        slots = self.slots()
        means = self.comm.sum(*(slot.point for slot in slots))
        flush(self._shared, self.comm)
        for slot, total in zip(slots, means, strict=True):
            slot.move_to(total / self.comm.size)
        with self._full_precision():
            quasi_newton.project(slots, self.comm)
        quasi_newton.stay(self._shared)

    def slots(self) -> list[Slot]:
        """The trainable parameters, each with its options and its tracked state."""
        return [
            Slot(param, group, self.state[param], self.comm.batch_shape)
            for group in self.param_groups
            for param in group["params"]
            if param.requires_grad
        ]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group. Every agent must add it before the same step."""
        super().add_param_group(param_group)
        try:
            options.check_group(self.param_groups[-1], self._self_tuning)
        except InputError:
            self.param_groups.pop()
            raise
        if self._self_tuning:
            self.param_groups[-1] = options.Group(self.param_groups[-1])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restores this agent's own state, from which training goes on bit for bit."""
        saved = state_dict["state"].get("shared", {})
        if saved.get("format") != STATE_FORMAT:
            raise InputError(f"expected a CDADTOptimizer's state of format {STATE_FORMAT}, got {saved.get('format')}")
        if saved["agents"] != self._shared["agents"]:
            raise InputError(
                "this state is that of agent {} ({} in its process, {} in all), ".format(*saved["agents"])
                + "but this is agent {} ({}, {}); each agent must save and load its own".format(*self._shared["agents"])
            )
        device = self.param_groups[0]["params"][0].device
        state = tree_map_only(Tensor, lambda tensor: tensor.to(device, copy=True), state_dict["state"])
        state["shared"]["stop_requested"] = False  # a request ends the run that it was made in, not this one
        if "reports" in state["shared"]:
            state["shared"]["reports"][..., Field.STOP] = 0
        super().load_state_dict({**state_dict, "state": state})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "comm": self.comm, "_wants_to_stop": False}

    @property
    def _shared(self) -> State:
        """The state that belongs to no one parameter."""
        return self.state["shared"]  # type: ignore[index]

    @property
    def _self_tuning(self) -> bool:
        return self.param_groups[0]["lr"] is None

    @property
    def _idle_steps(self) -> int:
        return self.steps - self._shared.get("best_step", self.steps)

    def _full_precision(self) -> torch.autocast:
        return torch.autocast(self.param_groups[0]["params"][0].device.type, enabled=False)

    def _start_if_changed(self, slots: list[Slot]) -> bool:
        """At the first step, and when parameters were added, frozen, thawed or cast: agrees on them, and sets up."""
        shared, params = self._shared, [param for group in self.param_groups for param in group["params"]]
        layout = [self._self_tuning, *(str(param.dtype) if param.requires_grad else None for param in params)]
        if layout == shared["layout"]:
            return False

        def check() -> dict[str, Any]:
            for group in self.param_groups:
                options.check_group(group, self._self_tuning)
            return {**options.describe(slots, self.comm), "tol": shared["tol"], "gossip": shared["gossip"]}

        self.comm.agree(check)
        before = shared["layout"] or [None]
        for index, param in enumerate(params, 1):
            if self._self_tuning or before[0] is not False or before[index : index + 1] != [layout[index]]:
                self.state[param].clear()
        for key in shared.keys() - {"format", "agents", "steps", "tol", "gossip", "layout"}:
            del shared[key]
        rule = quasi_newton if self._self_tuning else fixed_step
        rule.start([slot for slot in slots if not slot.state], self.comm)
        shared["layout"] = layout
        return True

    def _rounds(self, slots: list[Slot]) -> polynomial.Polynomial:
        if self._self_tuning and self._idle_steps >= 20 and self._idle_steps % 20 < 4:
            # On a nearly flat objective, what mixing leaves undone can be all that keeps the agents moving.
            return self.comm.exact(coarsest_dtype(slots))
        if self._self_tuning or self._shared["gossip"] == "full":
            return self.comm.accelerated(coarsest_dtype(slots))
        return polynomial.power(self._shared["gossip"])

    def _track(self, slots: list[Slot], status: Status) -> None:
        """The step's first exchange."""
        status.report(Field.STOP, self._wants_to_stop)
        terms = tracking.local_terms(slots, self.comm)
        if (broken := _not_finite([term.value for term in terms])).any():
            status.blame(Field.BAD_GRADIENT, broken)
            terms = [term.previous_where(broken) for term in terms]
        # Algorithm 1 starts each tracker at the agent's own value, unmixed.
        shared_terms = [term for term in terms if self._self_tuning or term.offset is not None]
        estimates = status.gossip([term.message() for term in shared_terms], Field.BAD_GRADIENT)
        for term, estimate in zip(shared_terms, estimates, strict=True):
            term.record(estimate)
        for term in terms:
            if term.offset is None:
                term.record(term.value.clone())
        for slot in slots:
            slot.state["point"] = slot.point.clone()

    def _move(self, slots: list[Slot], status: Status) -> None:
        """The step's second exchange."""
        shared, comm, dtype = self._shared, self.comm, coarsest_dtype(slots)
        proposal = (quasi_newton if self._self_tuning else fixed_step).propose(slots, shared, comm)
        status.report(Field.STATIONARITY, proposal.stationarity)
        status.report(Field.FEASIBILITY, proposal.feasibility)
        status.report(Field.DISAGREEMENT, shared.get("disagreement", 0.0))
        sent = proposal.points
        if (diverged := _not_finite(sent)).any():
            status.blame(Field.DIVERGED, diverged)
            sent = [slot.point.where(diverged[..., None, None], X) for slot, X in zip(slots, sent, strict=True)]
        mixed = status.gossip(sent, Field.DIVERGED)

        self._conclude(status.agreed, DEFAULT_TOLERANCE[dtype] if shared["tol"] is None else shared["tol"])
        if not self._self_tuning:
            shared["disagreement"] = fixed_step.disagreement(slots, sent, mixed)
        elif self.converged or self._only_rounding_is_left(dtype):
            quasi_newton.stay(shared)
            return
        for slot, point in zip(slots, mixed, strict=True):
            slot.move_to(point)

    def _only_rounding_is_left(self, dtype: torch.dtype) -> bool:
        """Under a ``tol`` that is out of reach, more steps would feed on that noise and grow along flat directions."""
        return self._idle_steps >= 10 and max(self.stationarity, self.feasibility) < quasi_newton.noise_level(dtype)

    def _conclude(self, report: list[float], tol: float) -> None:
        shared = self._shared
        shared["stationarity"], shared["feasibility"] = report[Field.STATIONARITY], report[Field.FEASIBILITY]
        shared["converged"] = all(measure <= tol for measure in report[: Field.STOP])
        shared["stop_requested"] = report[Field.STOP] > 0
        if self.converged or self.stationarity < 0.7 * shared.get("best", math.inf):
            shared["best"], shared["best_step"] = self.stationarity, self.steps
        if self.stalled and not shared.get("warned"):
            shared["warned"] = True
            warnings.warn(
                f"CDADTOptimizer has made no progress for {_PATIENCE} steps, at stationarity {shared['best']:.1e}. "
                "With lr=None it needs exact, full-batch gradients of a smooth objective: for minibatches, dropout or "
                "other noise, pass lr. If they are exact, rounding is the limit: raise tol or use float64.",
                ConvergenceWarning,
                stacklevel=6,
            )


def _not_finite(matrices: list[Tensor]) -> Tensor:
    """For each agent, whether an entry is NaN, infinite, or so large that its square is."""
    return ~torch.stack([norm(matrix) for matrix in matrices]).isfinite().all(0)
