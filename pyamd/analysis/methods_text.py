"""A methods paragraph for a paper, and the works that it should cite."""

from pyamd.analysis.text import Summary, bias_of, facts
from pyamd.common.units import UNITS

PAPERS = {
    "lammps": "A. P. Thompson et al., Comput. Phys. Commun. 271, 108171 (2022).",
    "hyper": "A. F. Voter, Phys. Rev. Lett. 78, 3908 (1997).",
    "domains": "S. Y. Kim, D. Perez and A. F. Voter, J. Chem. Phys. 139, 144110 (2013).",
    "parrep": "A. F. Voter, Phys. Rev. B 57, R13985 (1998).",
    "splice": "D. Perez, E. D. Cubuk, A. Waterland, E. Kaxiras and A. F. Voter, J. Chem. Theory "
    "Comput. 12, 18 (2016).",
    "mixing": "A. Binder, T. Lelièvre and G. Simpson, arXiv:1404.6191 (2014).",
    "clock": "D. Aristoff, T. Lelièvre and G. Simpson, arXiv:1401.4500 (2014).",
    "tad": "M. R. Sørensen and A. F. Voter, J. Chem. Phys. 112, 9599 (2000).",
    "revisits": "F. Montalenti and A. F. Voter, J. Chem. Phys. 116, 4819 (2002).",
    "partad": "Y. Shim et al., Phys. Rev. B 76, 205439 (2007).",
    "neb": "G. Henkelman and H. Jónsson, J. Chem. Phys. 113, 9978 (2000).",
    "dimer": "G. Henkelman and H. Jónsson, J. Chem. Phys. 111, 7010 (1999).",
    "vineyard": "G. H. Vineyard, J. Phys. Chem. Solids 3, 121 (1957).",
    "tst": "A. F. Voter and J. D. Doll, J. Chem. Phys. 82, 80 (1985).",
    "wham": "S. Kumar, J. M. Rosenberg, D. Bouzida, R. H. Swendsen and P. A. Kollman, J. Comput. "
    "Chem. 13, 1011 (1992).",
    "kmc": "A. B. Bortz, M. H. Kalos and J. L. Lebowitz, J. Comput. Phys. 17, 10 (1975).",
}


def paragraph(summary: Summary) -> tuple[str, list[str]]:
    units, method = UNITS[summary["units"]], summary["method"]
    given, system = summary["settings"], summary["system"]
    cited: list[str] = []

    def cite(*keys: str) -> str:
        cited.extend(key for key in keys if key not in cited)
        return "[" + ", ".join(str(cited.index(key) + 1) for key in keys) + "]"

    versions = summary["versions"]
    sentences = [
        f"The system ({system['source']}: {system['atoms']} atoms, {system['mobile_atoms']} of "
        f"them mobile, pair style {system['pair_style']}) was simulated with pyamd "
        f"{versions['pyamd']} and LAMMPS {versions['lammps']} {cite('lammps')}."
    ]
    if "timestep" in given:
        step, damping, lasting = (
            units.show_time(given[name]) for name in ("timestep", "damping", "t_corr")
        )
        sentences.append(
            f"Langevin dynamics used a time step of {step}, a damping time of {damping} and the "
            f"seed {given['seed']}."
        )
    if method in ("md", "hyper", "parrep", "splice"):
        sentences.append(
            f"At {given['temperature']:g} {units.temperature}, a transition counted once the new "
            f"state, found by minimisation, had lasted {lasting}."
        )
    if bias := summary.get("bias"):
        own = bias_of(bias).papers
        used = f"Hyperdynamics {cite('hyper', *own)} used the bias {dict(facts(summary))['bias']}"
        sentences.append(
            f"{used} in local domains {cite('domains')}, limited by searches for saddles."
            if "target_boost" in summary
            else f"{used}, which was tested at the saddles of the events {cite('neb')}."
        )
    if method == "parrep":
        sentences.append(
            f"Parallel-replica dynamics {cite('parrep')} ran {summary['replicas']} replicas on "
            f"the discrete-time clock {cite('clock')}."
        )
    if method == "splice":
        sentences.append(
            f"Trajectory splicing {cite('splice')} joined the segments of {summary['replicas']} "
            "workers, in the order of their launch."
        )
    if "dephasing_time" in summary:
        sentences.append(f"Dephasing times came from a Fleming-Viot process {cite('mixing')}.")
    if method in ("tad", "partad"):
        sentences.append(
            f"Temperature-accelerated dynamics {cite('tad', 'revisits')} extrapolated from "
            f"{given['t_high']:g} to {given['temperature']:g} {units.temperature} with δ = "
            f"{given['delta']:g} and a minimum prefactor of "
            f"{units.show_rate(given['min_prefactor'])}; saddles came from a nudged elastic band "
            f"{cite('neb')} and eigenvector following."
        )
        if given["synthetic_after"]:
            sentences.append(
                f"A path seen {given['synthetic_after']} times was drawn from its measured rate."
            )
    if given.get("deposit"):
        sentences.append(
            f"Atoms arrived with {given['energy']:g} {units.energy} at {given['angle']:g}° "
            f"from the normal, at a flux of {units.show_rate(given['flux'])} in monolayers."
        )
    if method == "partad":
        sentences.append(
            "The surface was divided into {} by {} subpatches".format(*summary["subpatches"])
            + f" by the synchronous sublattice scheme {cite('partad')}."
        )
    is_local = method == "akmc" or (method == "saddle" and "saddle_searches" in summary)
    if is_local:
        sentences.append(
            f"Saddles were found from the minimum by following the lowest mode {cite('dimer')}, "
            "kept as templates of local events, and converged again wherever the surroundings were "
            f"not exactly the same. Prefactors came from harmonic theory {cite('vineyard')}."
        )
    if method == "akmc":
        sentences.append(
            f"Kinetic Monte Carlo {cite('kmc')} walked on those rates at {given['temperature']:g} "
            f"{units.temperature}, and the dynamics served only to look for missed paths."
        )
    if method == "saddle" and not is_local:
        sentences.append(
            f"The saddle came from a nudged elastic band {cite('neb')} and eigenvector following, "
            f"and the prefactor from harmonic theory {cite('vineyard')}."
        )
    if method == "tst":
        sentences.append(
            f"The TST rate at {given['temperature']:g} {units.temperature} came from umbrella "
            f"sampling {cite('wham')}, and the dynamical corrections {cite('tst')} from "
            f"{summary['trajectories']} trajectories of {lasting} that started on the dividing "
            "planes."
        )
    if method == "kmc":
        sentences.append(
            f"Kinetic Monte Carlo {cite('kmc')} walked on the rates at {given['temperature']:g} "
            f"{units.temperature}."
        )
    if "transitions" in summary:
        sentences.append(
            "States that flickered into one another were left at a time and by a way drawn from "
            "the exact law of first passage."
        )
    return " ".join(sentences), [PAPERS.get(key, key) for key in cited]
