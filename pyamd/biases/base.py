"""What a bias is. Its file may not import the engine: it is handed a Probe or the Dynamics."""

import math
import pkgutil
from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.common.options import BIASED, Settings, flag, option, pick
from pyamd.common.structure import State

if TYPE_CHECKING:
    from pyamd.engine.dynamics import Dynamics
    from pyamd.saddles.band_search import Saddle
    from pyamd.states.walker import Segment, Walker

BIASES: dict[str, type["Bias"]] = {}
FORMS: dict[str, str] = {}  # the bias of each --form


@dataclass(frozen=True)
class BiasOptions:
    bias: str | None = option(BIASED, BIASES, "The bias. [default: bond for hyper, otherwise none]")
    bias_group: str | None = option(
        BIASED, "word", "The group to bias. [default: all mobile atoms]"
    )
    form: str | None = option(
        BIASED, FORMS, "Form of the bond bias (min, envelope) or the local bias (gap, scale)."
    )

    @property
    def suits_a_batch(self) -> bool:
        return False

    def groups(self) -> set[str | None]:
        """Those whose atoms the bias tells from others."""
        return {self.bias_group}


@dataclass(frozen=True)
class Verdict:
    """On a bias at one saddle."""

    energy: float  # of the bias there
    wrong: bool  # the bias slows the path
    retune: bool  # it comes too near, and its parameters are pyamd's to change
    safer: "Bias | None"  # None where no bias of this kind is safe
    advice: str


@dataclass(frozen=True)
class Weaker:
    """A bias that slows a path less."""

    bias: "Bias"
    flags: str  # that give it
    ours: bool  # it differs only in parameters that are pyamd's to change
    local: bool = False  # only states with a like atom need it


@dataclass(frozen=True, eq=False)
class Learned:
    """What a bias knows of one state: a row of numbers for each row of atom indices."""

    atoms: ndarray
    counts: ndarray


@dataclass(frozen=True)
class Guarding:
    """How a bias on bonds takes limits from the state's saddles."""

    group: str | None
    cutoff: float
    q: float  # of a bond that no known path strains
    sets_strength: bool  # the user has not
    domain: float | None  # as the user gave it


@dataclass(frozen=True)
class Calibration:
    """A clock that counts min(boost, ceiling) / share. See theory/calibration.py."""

    ceiling: float
    share: float
    relative_error: float


@dataclass(frozen=True)
class Bias:
    """A subclass adds its parameters as fields, and defines the first three methods."""

    variants: ClassVar[dict[str, type["Bias"]]] = BIASES
    name: ClassVar[str]  # for --bias, and in checkpoints
    style: ClassVar[str]  # of its fix
    options_type: ClassVar[type[BiasOptions]] = BiasOptions
    forms: ClassVar[tuple[str, ...]] = ()
    papers: ClassVar[tuple[str, ...]] = ()
    needs_calibration: ClassVar[bool] = False  # its trajectory hardly visits the well's bottom
    needs_free_atoms: ClassVar[bool] = False  # so it leaves out those held along some axis
    has_bond_table: ClassVar[bool] = False  # from which a batch can take it
    weakening: ClassVar[str] = "a weaker --bias"  # as advice
    ridge_loss: ClassVar[float] = 0.06  # the share of a rate that it may cost on the warm ridge

    group: str | None

    @classmethod
    def first(cls, given: Any, probe: Any, state: State) -> "Bias":
        """From its options, with those that the user left open chosen for this state."""
        raise NotImplementedError

    def keywords(self) -> str:
        """The fix's arguments after the temperature."""
        raise NotImplementedError

    def judge(self, given: Any, probe: Any, state: State, saddle: "Saddle") -> Verdict:
        """Called just after `probe.energy` at that saddle."""
        raise NotImplementedError

    def narrower(self, given: Any, probe: Any, state: State, factor: float) -> Weaker | None:
        """One that ends further from the ridge."""
        return None

    def lower(
        self, given: Any, probe: Any, state: State, factor: float, height: float, saddle: "Saddle"
    ) -> Weaker | None:
        """One that raises less of a hump before the ridge. `height` is its own, in the minimum."""
        return self.narrower(given, probe, state, factor)

    def guarding(self, given: Any) -> Guarding | None:
        """None if it takes no limits."""
        return None

    def limit(self, dynamics: "Dynamics", limits: Learned) -> None:
        raise NotImplementedError

    def presumed(self, probe: Any, state: State, boost: float) -> Learned | None:
        """What it starts from, where the forecast promises that boost."""
        return None

    def bolder(self, wait: float) -> "Bias":
        """Within its limits, where escapes come only every so many correlation times of MD."""
        return self

    def in_domains(self, radius: float, steering_time: float, strength: float) -> "Bias":
        """The same for local hyperdynamics."""
        raise NotImplementedError

    def install(self, dynamics: "Dynamics", learned: Learned | None) -> None:
        """Called once the fix is defined, with the atoms in the minimum."""

    def learned(self, dynamics: "Dynamics") -> Learned | None:
        return None

    def weakened(self, learned: Learned) -> Learned:
        """After an escape that came too early."""
        return learned

    def unconverged_steps(self, dynamics: "Dynamics") -> int:
        """Those since the start on which its forces were inexact."""
        return 0

    def warnings(self, dynamics: "Dynamics") -> dict[str, str]:
        """Asked after each calibration."""
        return {}

    def results(self, unconverged_steps: int) -> dict[str, Any]:
        return {"bias": {"style": self.style, **asdict(self)}}

    @classmethod
    def shown(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        """A summary's parameters, for people."""
        return parameters


@dataclass(frozen=True)
class Boost:
    """A bias, with what it knows of the state that it runs in."""

    bias: Bias
    learned: Learned | None = None
    calibration: Calibration | None = None
    limits: Learned | None = None

    @property
    def group(self) -> str | None:
        return self.bias.group

    @property
    def needs_free_atoms(self) -> bool:
        return self.bias.needs_free_atoms

    @property
    def has_bond_table(self) -> bool:
        return self.bias.has_bond_table

    def arguments(self, temperature: float) -> str:
        return f"{self.bias.style} {temperature} {self.bias.keywords()}"

    def install(self, dynamics: "Dynamics") -> None:
        self.bias.install(dynamics, self.learned)
        if self.limits:
            self.bias.limit(dynamics, self.limits)
        if self.calibration:
            dynamics.call("clock_calibrate", self.calibration.ceiling, self.calibration.share)


def run_boosted(
    walker: "Walker", boost: Boost | None, steps: int, time: float = math.inf, decide: bool = False
) -> tuple["Segment", Boost | None, int]:
    """Also gives the boost with what it has learned, and its unconverged steps."""
    if boost is None:
        return walker.run(steps, time, decide=decide), None, 0
    bias, dynamics = boost.bias, walker.dynamics
    before = bias.unconverged_steps(dynamics)
    segment = walker.run(steps, time, decide=decide)
    boost = replace(boost, learned=bias.learned(dynamics) or boost.learned)
    return segment, boost, bias.unconverged_steps(dynamics) - before


def register(reference: str) -> None:
    bias = pkgutil.resolve_name(reference)
    BIASES[bias.name] = bias
    FORMS.update(dict.fromkeys(bias.forms, bias.name))


def chosen_options(settings: Settings, default: str | None) -> BiasOptions | None:
    """Those of the run's bias, if it has one. An option that would have no effect is a mistake."""
    given = pick(BiasOptions, settings)
    name = given.bias or default
    own = fields(BIASES[name].options_type if name else BiasOptions)
    for other in BIASES.values():
        values = pick(other.options_type, settings)
        for each in fields(values):
            if each not in own and getattr(values, each.name) != each.default:
                raise InputError(f"{flag(each.name)} belongs to --bias {other.name}")
    if given.form and FORMS[given.form] != name:
        raise InputError(f"--form {given.form} belongs to --bias {FORMS[given.form]}")
    if given.bias_group and not name:
        raise InputError("--bias-group needs a --bias")
    return pick(BIASES[name].options_type, settings | {"bias": name}) if name else None
