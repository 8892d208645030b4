"""How much work each algorithm spends, which depends on what a force call costs.

With a cheap potential, pyamd's own overhead matters as much as the force calls. With a costly one,
such as a machine-learned or reactive potential, only their number matters. Energies are in eV, or
in ε. The parameters that are the same for all potentials are in parameters.py.
"""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    counts_calls: bool = False  # the summary lists the force calls of each kind of work
    probes_potential: bool = False  # for its noise, range and fastest vibration
    tries_faster_styles: bool = True

    least_force_tolerance: float = 1.0  # times that of a sharp minimum
    keeps_curvature: bool = False  # from one minimisation to the next
    quenches_roughly: bool = False  # where only the bonds define a state

    band_by_lammps: bool = True  # the serial band needs fewer calls, but more of Python's time
    band_iterations: int = 100  # of a first band, which need only come near the saddle
    trace_images: int = 7  # on each side of a saddle, for its energy profile
    trace_iterations: int = 60

    hessian_atoms: int = 80  # around a hop of one atom; each costs three force calls
    most_hessian_atoms: int = 400  # a prefactor has converged to a few percent there
    hessian_share: float = 1.0  # of the atoms that a method asks for
    two_step_atoms: float = math.inf  # up to which a prefactor is checked with a second step
    keeps_hessian_columns: bool = False  # for larger Hessians at the same point
    uses_per_inverse_hessian: int = 5  # of a template, after which its inverse Hessian pays

    search_window: float = 0.6  # above the lowest barrier: over 7 kT up to 1,000 K
    search_floor: float = 1.2  # searches always reach so high, so they need not be repeated
    lowers_ceiling: bool = False  # in mid-search, as soon as a low path is found
    fruitless_searches: int = 100  # in a row around an atom, after which no more are made
    listing_patience: tuple[int, int] = (75, 150)  # pushes; and more for each concerted path
    listing_variants: int = 4  # guesses like known saddles, after each batch of pushes

    steps_per_call: float = 3.0  # MD steps skip the energy, and run in single precision
    steps_per_match: float = 200.0  # to find a state's kind
    atom_calls_per_hop: float = 6000.0  # a known hop costs as much as a call on so many atoms
    saves_up_for_hot_md: bool = False  # a round begins only once its whole cost has been earned

    soonest_checkpoint: float = 2.0  # seconds
    work_per_checkpoint: float = 100.0  # times the time that it takes to write one
    survey_calls: int = 300  # to relax the structure, before a method is chosen
    samples_rates: bool = True  # which takes at least 20,000 force calls for a path
    affords_trial_runs: bool = True  # short ones, whose unfinished work is dropped

    def calls_per_hop(self, atoms: int) -> float:
        """The cost of a known hop. In a large cell, a call is one on an active volume."""
        return self.atom_calls_per_hop / min(atoms, 2000)


CHEAP = Effort()
# Its Hessian comes from the tables, with no force call.
FAST_EAM = replace(CHEAP, hessian_atoms=130, uses_per_inverse_hessian=2)
# The guide makes the searches, so they stay thorough.
GUIDED = Effort(
    counts_calls=True,
    probes_potential=True,
    tries_faster_styles=False,
    least_force_tolerance=10.0,
    keeps_curvature=True,
    quenches_roughly=True,
    band_by_lammps=False,
    band_iterations=20,
    trace_images=5,
    trace_iterations=6,
    hessian_atoms=24,
    most_hessian_atoms=130,
    hessian_share=1 / 3,
    two_step_atoms=30,
    keeps_hessian_columns=True,
    search_window=0.35,
    search_floor=0.35,
    lowers_ceiling=True,
    steps_per_call=1.0,
    steps_per_match=0.0,
    atom_calls_per_hop=60.0,
    saves_up_for_hot_md=True,
    soonest_checkpoint=0.0,
    work_per_checkpoint=20.0,
    survey_calls=30,
    samples_rates=False,
    affords_trial_runs=False,
)
COSTLY = replace(GUIDED, fruitless_searches=25, listing_patience=(32, 0), listing_variants=0)
