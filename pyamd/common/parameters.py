"""The numerical parameters of each algorithm, with their reasons. None is an option.

So that they suit any material, a length is in bond lengths, and an energy in eV, or in ε. Those
that depend on the cost of the potential are in effort.py.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class States:
    """Finding that a trajectory has left its state."""

    first_reach: float = 0.25  # length: an atom further than this from its site raises an alarm
    widest_reach: float = 0.55  # length: false alarms widen it, but not to an fcc-hcp hop (0.58)
    false_alarm_gap: int = 1500  # steps: rarer false alarms cost little, and widen nothing
    window_samples: int = 10  # frames in each mean of the positions, where there is no quench
    site_radius: float = 0.4  # length: an atom's lean toward a vacancy stays well within it
    far: float = 1.5  # length, at which an atom has hopped although it has not come to rest
    loose: int = 30  # times the force tolerance, for a minimum on a cutoff, where forces jump
    most_crossings: int = 100  # in a row within τ_corr: a system that does so has no rare events


@dataclass(frozen=True)
class ActiveVolumes:
    """The part of a large system in which an event is worked out."""

    radius: float = 4.2  # length: the frozen shell then adds a few percent to a barrier
    least_atoms: int = 600  # mobile ones: a smaller system costs less whole
    off_centre: float = 1.3  # length: an event so near the centre needs no new volume
    wider: float = 1.8  # times the radius: the second size, which measures the far field
    widest: float = 2.5  # times the radius: the region that takes up the strain of hops
    strain_energy: float = 0.006  # energy that may build up before that region is relaxed
    most_strained_hops: int = 128  # between two such relaxations


@dataclass(frozen=True)
class Saddles:
    """Converging a saddle."""

    looseness: float = 100.0  # times a minimum's force tolerance: the barrier is then good to 1 meV
    sharp_looseness: float = 3.0  # the same, where a barrier or a dividing plane is the result
    newton_reach: float = 0.25  # length: Newton's steps that go further have found another saddle


@dataclass(frozen=True)
class Hessians:
    """Prefactors."""

    short_step: float = 4e-4  # length of a finite difference
    long_step: float = 4e-3  # length that passes over the knots of a table; the two must agree
    usual_atoms: int = 150  # for a band's prefactor, where it only checks or weights measured rates
    flat: float = 3.0  # energy / length²: stands for a mode on which a quench stopped on a hump
    unbound: float = 0.1  # of that: an atom that is held less stiffly at its saddle has desorbed


@dataclass(frozen=True)
class Searches:
    """Saddle searches from a minimum. Their reach also depends on the potential: see effort.py."""

    window: float = 0.6  # energy above the lowest barrier: paths up to there are listed
    floor: float = 1.2  # energy up to which a state with no known way out is searched first
    highest: float = 12.0  # energy: a state with no way out below it has none
    angle: float = math.radians(48)  # between an atom's pushes: finer ones lead to the same saddles
    site_neighbours: int = 12  # whose distances tell a vacancy from a hole between the atoms
    longest_jump: float = 1.5  # length into a void, which takes in the like ions of rock salt
    fragile: float = 0.1  # energy: a band out of a state with a lower barrier finds only that one
    overshoot: float = 1.25  # times its saddle's height, that a search may reach on the way
    patience: int = 5  # concerted pushes in a row that find nothing new, at first
    unguided: int = 2  # pushes that check each batch of a guide's
    most_pushes: int = 4000  # to list all ways out of one state


@dataclass(frozen=True)
class Catalogues:
    """When a known move serves again."""

    shape_radius: float = 1.8  # length of an environment: three shells of fcc or bcc
    shape_tolerance: float = 0.12  # length: an alloy's distortions stay within it
    neighbour: float = 1.1  # length to the nearest neighbours, short of the second ones of bcc
    desorbed: float = 1.5  # length: an atom with no other so near has left the surface
    first_shell: float = 1.25  # length: environments that agree so far are one family
    fruitless_members: int = 3  # in a row, after which a family's searches thin out
    matters: float = 0.3  # energy above a family's lowest barrier, for a find to count
    largest_miss: float = 0.01  # length, of any atom: a stored rate then holds to a few meV
    typical_miss: float = 0.002  # length: the same for the root mean square
    same_saddle: float = 0.1  # length within which two saddles are one: a flat one scatters so far
    margin: float = 0.2  # energy: a rate's bound allows for a barrier so far below any seen
    strain: float = 0.06  # energy by which a hop beyond its environment may lower a barrier


@dataclass(frozen=True)
class FactorPriors:
    """What is assumed of a path's true rate over its harmonic one, until samples tell. Each
    number is the standard deviation of a logarithm, unless it says otherwise.
    """

    common: float = 0.5  # of the part that all paths share, such as recrossing
    spread: float = 0.35  # of a path's own part: its median
    spread_doubt: float = 0.7  # of that spread itself, so that a factor of 100 is believed
    places: float = 0.2  # among unlike surroundings of one template
    lowest: float = 0.5  # THz, the slowest vibration that a prefactor usually stands for
    highest: float = 10.0  # THz, and the fastest
    trend: float = 0.8  # for each factor of e beyond those, common to all: most of it may be false
    own_trend: float = 0.2  # the same, of a path's own
    hessian: float = 0.1  # of a prefactor from part of the atoms, even as a harmonic one
    rough: float = 1.0  # more on a surface with ripples, whose curvature means little
    far_off: float = 30.0  # factor beyond the range of vibrations, that warns if nothing is sampled


@dataclass(frozen=True)
class VarianceBudget:
    """How akmc shares its time among the walk, the true rates and further searches."""

    precision: float = 0.05  # relative error to which rates are sampled, once the walk has ended
    roughest: float = 0.3  # the same where the walk itself is rougher, as a prior may be far off
    least_gain: float = 0.02  # share of a result's variance that a round must then remove
    first_error: float = 0.25  # relative, that a path's first round of sampling is expected to give
    first_steps: int = 20_000  # that this round is expected to take
    first_calls: int = 1000  # the same for a first round of repeated searches
    most_failures: int = 2  # places, or rounds for each place, in which a path shows no rate
    stale: float = 0.5  # share of the variance from outdated rates, above which the walk goes back
    most_undone: float = 2.0  # times the work that is kept, so that going back has an end
    growth: float = 1.25  # of the walk, between two reviews
    waypoints: int = 3  # recent ones that the walk can go back to, beside its start
    kept_atoms: int = 200_000  # in all the states that are saved as places to sample in


@dataclass(frozen=True)
class Sampling:
    """The true rate of a passage."""

    ledge: float = 3.0  # kT: atoms do not thermalise behind a lower barrier
    most_legs: int = 4  # of a passage: with more ledges, one plane would have little transmission
    reach: float = 1.3  # length from the atoms that hop, within which other ways out compete
    negligible: float = 0.01  # chance of a hop within a trajectory, below which its bound will do
    alignment: float = 0.5  # cosine: an unstable mode that is further off the hop is no guide
    transmission: float = 0.15  # of a plane before a ledge: less needs too many trajectories
    alike: float = 0.1  # kT within which a template's barriers are those of equal places
    walled: float = 12.0  # kT: a lower way out of other atoms might be taken, and so gets a wall
    clearance: float = 0.1  # of its distance: a wall that is nearer to the route would cut it
    tube: float = 0.5  # length that an atom may stray from its route: half way to the next site
    steps_in_a_period: int = 14  # of the fastest vibration: BAOAB samples well with so few
    longer: float = 4.0  # times the run's own time step, at most
    duration: float = 0.5  # correlation times, in which a crossing loses its energy
    fewest_steps: int = 150  # of a window's stretch, beside which setting it up costs little
    damping: float = 0.5  # time of the windows' thermostat, in stretches
    overshoot: float = 0.5  # of a hop: an atom that is further from its end has hopped again
    arrived: float = 0.75  # of a passage's shift, or of a long jump's rest after a hop toward it
    followers: float = 2.0  # length from a hop, within which an atom may follow into its site
    growth: float = 1.5  # of the samples in a round; a stop loses the unfinished one
    most_steps: int = 5_000_000  # in one place: an error that has not fallen by then will not
    restart: int = 12  # sweeps, after which the windows start afresh, at the cost of one
    other_well: float = 2.0  # kT below the saddle, at which a window has left the path's own valley
    first_sweeps: int = 8  # the fewest that give an error
    first_pairs: int = 16  # of trajectories


@dataclass(frozen=True)
class AdaptiveKmc:
    """Adaptive kinetic Monte Carlo."""

    negligible: float = 0.01  # of the total rate: a smaller bound is refined only if it is drawn
    search_share: float = 0.2  # of the other force calls, for hot MD and for further searches each
    hot_round: int = 4  # correlation times of hot MD in one round
    single_rounds: int = 3  # of one trajectory, before rounds of a whole batch
    # The fastest way out in kT_high, so that it leaves time for others to show.
    hot_barrier: float = 7.0
    lindemann: float = 0.0015  # kT over an atom's stiffness × length², at 3/4 of the melting point
    guide_cost: float = 0.02  # of a force call of the user's potential, roughly
    few_kt: float = 5.0  # barrier in kT, below which a state may not thermalise between hops
    long_life: float = 10.0  # correlation times: one that lasts so long has, and can be sampled
    most_shallow: float = 0.25  # share of the time that may be spent behind such barriers


@dataclass(frozen=True)
class Superbasins:
    """Which states are merged. Any choice gives the exact result, so these set only the speed."""

    trapped: int = 8  # steps for each state met; a free walk in 2D or 3D makes at most 4
    sure_return: float = 0.8  # chance of a step there and back, that merges two at once
    most_states: int = 350  # in one superbasin: its cost grows as the cube
    reach: float = 2.1  # length: defects that are further apart have their own superbasins
    negligible: float = 0.03  # of the rate out of a superbasin: smaller bounds are not refined


@dataclass(frozen=True)
class SolvedNetworks:
    """Solving for transport on a closed set of kinds of state."""

    left_out: float = 0.01  # of a D's hops, and of the time, that may go to unknown kinds
    noise: float = 0.02  # length by which a hop may be off
    slowest: float = 0.8  # energy above a kind's lowest barrier, up to which ways are followed
    near: float = 15.0  # kT above its element's lowest: a slower way has at first only a bound
    same_saddle: float = 0.03  # energy within which two hops are each other's reverse
    few_kinds: int = 10  # that are tried where nothing says that the set will close
    most_kinds: int = 100  # of a pair of defects: one for each distance and direction
    pair_sites: int = 1500  # in the largest cell whose pairs have no more kinds than that
    most_atoms: int = 20_000  # as each kind is a whole state
    most_ways: int = 200  # out of one kind
    one_defect: float = 5.0  # length: on a surface, defects further apart have too many kinds
    watched: int = 12  # hops, of which a third at most may end at unlike energies on a surface
    alike: float = 3e-3  # energy within which those are the same
    tagged_states: int = 2000  # of a tracer, beyond which its solution takes over a second
    far: float = 0.6  # of the largest distance in the cell, beyond which a pair is free


@dataclass(frozen=True)
class Surrogates:
    """An alloy's walk on a lattice, with learned rates."""

    most_error: float = 0.15  # relative, of a mean rate: with more, all hops are worked out
    most_types: int = 7  # of atoms: the coefficients grow with their cube
    fewest_states: int = 10  # that are learned between two fits
    growth: float = 1.1  # of their number, between two fits
    fewest_audits: int = 100  # states, of which the later half give the error
    patience: int = 500  # audits, for which the walk is favoured although the fit is still poor
    walk_share: float = 0.5  # of the work on true rates: order takes far more hops than a D does
    audited: int = 3  # hops that are worked out between two stretches
    longest: int = 50_000  # events of a stretch for each of those, which then cost about as much
    hops_per_atom: int = 20  # and further ones, which outweigh the cost of leaving the lattice
    hop_cost: float = 3e-3  # of a known hop off the lattice
    event_cost: int = 50  # hops, that cost as much as writing a row
    rows: tuple[int, int] = (64, 512)  # of events.csv, as the walk doubles: fewest and most
    stored_atoms: int = 2**22  # that those rows may move in all


@dataclass(frozen=True)
class Thermodynamics:
    """The cell at its temperature, and a vacancy's free energy. Times are in correlation times."""

    strain_step: float = 5e-3  # of a difference for the stiffness
    largest_step: float = 0.02  # of the strain in a round
    largest_strain: float = 0.2  # beyond which the solid has melted or collapsed
    settled: float = 1e-3  # step of the strain, below which the rounds begin to count
    rounds: int = 6  # that are averaged: a lattice constant is then good to about 1e-4
    most_rounds: int = 40
    frames: int = 20  # in a round of one correlation time
    most_atoms: int = 20_000  # for the pressure of a fixed cell, which only informs
    width: float = 5.5  # length across the cell of a switch: the images then add a few meV
    switch: float = 5.0  # time of a switch each way, in which its lag costs well under kT
    precision: float = 0.05  # kT, of the free energy, and so the relative error of D
    fewest_switches: int = 4  # for an error
    most_switches: int = 48
    share: float = 0.25  # of a limited wall time
    cage: float = 0.4  # length that an atom may stray, so that the vacancy stays where it is
    sites: int = 300  # of an alloy, whose static energies are compared


@dataclass(frozen=True)
class BondLimits:
    """Fitting the bond boost to a state's ways out."""

    search_floor: float = 0.7  # energy up to which the searches always reach
    matters: float = 11.0  # kT above the lowest barrier: higher paths carry under e⁻¹¹ of its rate
    no_gain: float = 6.0  # kT: under a lower barrier there is no room for a bias
    doubtful: float = 11.0  # kT: under it, a few paths are tried first, as they may leave no gain
    least_boost: float = 1.7  # at which one bias for the whole cell pays
    least_defect_boost: float = 6.25  # at which domains pay
    guarding: float = 0.9  # of a path's largest strain: such bonds end the bias before its saddle
    taking_part: float = 0.5  # of that strain: such bonds may stretch as far as the guard
    widest_q: float = 0.6  # of any bond
    free_calls: int = 10_000  # force calls that the searches may take, however short the run
    defect_radius: float = 2.2  # length within which ways out belong to one defect
    largest_volume: int = 1500  # atoms, beyond which a search's force call costs no more


@dataclass(frozen=True)
class Audits:
    """Testing a bias on the paths that are taken."""

    hump_loss: float = 0.10  # share of a rate that may be lost on the way up to the ridge
    redo_loss: float = 0.2  # share above which the time behind it is run again
    safer_by: float = 0.7  # a new bias must lose only this much of what is allowed, so it lasts
    enough_shots: int = 96  # trajectories from the ridge, for a loss that is in doubt
    most_shots: int = 640  # where the run has long since paid for them
    again_after: int = 4  # times as many passages: learning goes on, and counts get precise
    most_hidden: int = 4  # events on a missed path that its one sighting's interval covers


@dataclass(frozen=True)
class Budgets:
    """Keeping a biased run from being slower than plain MD."""

    biased_step: float = 1.2  # its cost in plain steps
    search_share: float = 0.03  # of plain MD's cost, for finding a state that can be boosted
    path_share: float = 0.03  # of that cost, for finding the saddles of unbiased events
    test_share: float = 0.3  # of the biased steps, for the audit


@dataclass(frozen=True)
class LocalHyperdynamics:
    """Local hyperdynamics."""

    radius: float = 3.5  # length of a domain, which must hold a whole event
    steering: float = 5.0  # correlation times in which the boostostat makes up an error
    dead_time: float = 1.4  # correlation times after an event in which its bonds have no bias
    filled: float = 0.4  # of the worst defect's highest boost, so domains can catch up
    always_above: int = 8000  # mobile atoms: checks of the whole cell then cost too much
    most_lag: float = 0.3  # share of the time that domains may miss without a warning
    first_alarm: float = 0.06  # a bond's mean strain over a block, that calls for a quench
    highest_alarm: float = 0.15  # false alarms raise it, but not to that of a real move


@dataclass(frozen=True)
class Replicas:
    """Parallel replicas and splicing."""

    round_share: float = 0.04  # of the wait so far, for a round: half of the last is lost
    longest_round: float = 0.5  # seconds, so that a signal is answered soon
    speculation: float = 0.05  # of the time spent in a kind: at most so much is out in segments
    mixing_tolerance: float = 0.1  # of Gelman and Rubin's ratio of variances
    fewest_particles: int = 16  # of the Fleming-Viot process, for that ratio to be steady
    mixing_lifetimes: float = 0.7  # after which a state that has not mixed never usefully will
    thorough_exits: int = 3  # by so many, any mode that is faster than escape has shown


@dataclass(frozen=True)
class Batches:
    """Replicas in the lanes of a vector."""

    usual_size: int = 16  # for budgets, which must be the same on every rank
    step_cost: float = 0.25  # of one replica's step, in steps of LAMMPS
    most_atoms: int = 8000  # beyond which the replicas no longer fit the cache
    most_species: int = 8  # by type and charge, as each two need their own tables
    shake: float = 0.03  # length by which atoms are moved for a first comparison with LAMMPS
    steps_between_checks: int = 500  # a comparison then costs under 1%
    # Of the usual force. Misses alternate within each piece, so energies hold to about 0.1 meV.
    usual_miss: float = 0.005
    largest_miss: float = 0.1  # the same for any atom, as a table may jump at its cutoff
    shortest_leg: int = 250  # steps between two checks of all replicas, which then cost a tenth
    descent: int = 14  # steps downhill, which bring nearly all warm frames home


@dataclass(frozen=True)
class Tad:
    """Temperature-accelerated dynamics, serial and spatially parallel."""

    tries: int = 4  # to thermalise, before the temperature counts as too high for a state
    same_saddle: float = 0.35  # length from a known crossing, within which another is the same path
    long_stay: int = 30  # hops for each state, so that their mean shares of a stay hold
    hops_in_a_cycle: float = 0.1  # along the fastest path: few then meet a subpatch's edge
    prior_sightings: int = 4  # that harmonic theory is worth, in a template's measured rate


@dataclass(frozen=True)
class Tst:
    """Transition state theory by sampling."""

    negligible: int = 15  # kT above the lowest barrier: a higher hop gets no plane
    minor: int = 7  # the same for a path that leads to no site
    fewest_sweeps: int = 24  # of the umbrella windows, for the jackknife's error to hold
    most_sweeps: int = 4000  # after which the run ends with a warning
    most_repeats: float = 0.1  # stretches that leave by another way, for each one that counts


STATES = States()
VOLUME = ActiveVolumes()
SADDLE = Saddles()
HESSIAN = Hessians()
SEARCH = Searches()
CATALOGUE = Catalogues()
FACTOR = FactorPriors()
VARIANCE = VarianceBudget()
SAMPLING = Sampling()
AKMC = AdaptiveKmc()
SUPERBASIN = Superbasins()
NETWORK = SolvedNetworks()
SURROGATE = Surrogates()
THERMO = Thermodynamics()
BOND_LIMITS = BondLimits()
AUDIT = Audits()
BUDGET = Budgets()
LOCAL_HYPER = LocalHyperdynamics()
REPLICA = Replicas()
BATCH = Batches()
TAD = Tad()
TST = Tst()
