"""pyamd run beside the best explicit method, in events for each CPU minute of the whole process."""

from benchmarks import tools

SECONDS, HEAT = 300, 25
# A temperature that a user might ask for.
SYSTEMS = {
    "cu_particle": 500,
    "fe_many_vacancies": 400,
    "fe_five_vacancies": 400,
    "mgo_vacancy": 1500,
    "ta_snap_vacancy": 1000,
    "ag100_large": 400,
    "fe_interstitial": 300,
    "cuni_vacancy": 800,
    "si_vacancy": 500,
    "ni_hydrogen": 400,
    "fe_vacancy": 600,
    "lj111": 0.04,
    "lj001": 0.15,
    "ag100": 400,
    "cu100": 400,
    "rh100": 800,
}
# So warm that akmc gains little or nothing.
WARM = {"cu_particle": 700, "fe_many_vacancies": 600, "fe_five_vacancies": 600}


def pace(summary):
    return 60 * summary["events"] / summary["process_seconds"]


def compared(name, temperature):
    """akmc always gets the whole time. The others do if a short heat gives them a chance."""

    def runs(seconds, *methods):
        given = [tools.INPUTS / f"{name}.lmp", "-T", temperature, "--seed", 1]
        hot = ["--t-high", 1.6 * temperature, "--neb", "serial"]
        commands = (
            ([], [each, *given, "--wall-time", seconds, *hot * (each == "tad")]) for each in methods
        )
        return tools.side_by_side(*commands)

    ours, *peers = runs(SECONDS, "run", "akmc")
    heats = runs(HEAT, "md", "hyper", "tad")
    if rivals := [each["method"] for each in heats if pace(each) > 0.5 * pace(peers[0])]:
        peers += runs(SECONDS, *rivals)
    best = max(peers, key=pace)
    return (
        f"{name} at {temperature}: run ({ours['method']}, {pace(ours):,.1f} a minute) over "
        f"{best['method']} ({pace(best):,.1f})",
        pace(ours) / pace(best),
        "≥ 0.5",
    )


def choice():
    return (compared(*each) for each in SYSTEMS.items())


def choice_when_warm():
    return (compared(*each) for each in WARM.items())
