"""Format 3 keeps templates apart from kinds of state, and each method has its own wait for a state
to last. Its environments serve all types of atom. It also leaves to the methods what still older
folders lack.
"""

from pyamd.runs.migration.trees import Node, nodes_of, take

RENAMED = {
    "borrowed_to": "shared_up_to",
    "borrowers": "unsearched",
    "dry": "fruitless",
    "dry_searches": "fruitless_searches",
    "fruitless": "failures",
    "loans": "shared",
    "outlook": "forecast",
    "rated": "refined",
    "spared": "skipped",
    "thrift": "budget",
    "top": "saddle",
    "trail": "move_log",
}


def migrated(tree: Node, known: Node) -> Node:
    if "model" in tree:
        return _start(tree, known)
    if "progress" in tree:
        return tree
    for node in nodes_of(tree):
        node |= {RENAMED[name]: value for name, value in take(node, " ".join(RENAMED)).items()}
        if "settling" in node:
            wait = take(node, "crossed_at") | {"remaining": node.pop("settling")}
            node["decorrelation"] = wait | {"crossings": node.pop("unsettled_crossings", 0)}

    history = tree.get("trajectory", tree)["history"]
    history |= take(tree, "unlisted_hops")
    tree.pop("lists_hops", None)
    if "catalogue" in tree:  # akmc, and saddle with no end state
        _join(history, tree)
    if pooled := tree.pop("pool", None):
        tree["pooled"] = pooled
        _join(history, pooled)
    if audit := tree.get("trajectory", {}).get("audit"):
        _audit(audit, history)
    label = min(known["types"]) * (len(known["types"]) == 1)  # with none, all are searched anew
    for each in history["catalogue"].get("environments", ()):
        each |= {"label": label, "atom_type": label}
    for each in history["catalogue"].get("families", ()):
        each["label"] = label
    if "fates" in tree:
        tree["starts"] = [-1] * (len(tree["fates"]) - len(own := tree.get("starts", []))) + own
    if "elementary" in tree and not tree.get("x"):  # its start omits the tracks
        tree |= {"x": history["state"]["x"], "move_log": {"recorded": history["state"]["x"]}}
    if "hot" in tree:
        _akmc(tree, known["t_corr"])
    if "move_log" in (owner := tree.get("local") or tree):
        log = owner["move_log"] or {"recorded": history["state"]["x"], "has_lines": False}
        owner["move_log"] = log | take(owner, "numbering") | {"turn": known["turn"]}
    return tree


def _start(tree: Node, known: Node) -> Node:
    if tree["method"] in ("tad", "kmc") and "superbasins" not in dict(tree["settings"]):
        tree["settings"] = [*tree["settings"], ("superbasins", False)]
        tree["omitted"] = ["hops", "tracks.txt"]
    if (model := tree["model"])["forces"] and not model.get("placed"):
        low, cell = (known["array"](model["structure"][name]) for name in ("origin", "cell"))
        box = {"lattice": "", "low": low, "high": low + cell.diagonal()}
        model["placed"] = [{"text": text} | box for text in model["forces"]]
    return tree


def _join(history: Node, owner: Node) -> None:
    """The owner's templates go into the history's catalogue."""
    history["catalogue"] |= owner.pop("catalogue") | take(owner, "missed_in")
    history["catalogue"]["searches"] = owner.pop("searches", {}).get("done", 0)
    del history["catalogue"]["potential"]


def _audit(audit: Node, history: Node) -> None:
    visits = audit.get("visits", [])
    audit["visits"] = [[-1, -1, 0.0, 0.0]] * (history["events"] - len(visits)) + visits
    if profiles := audit.pop("known", None):
        audit["profiles"] = profiles
        _join(history, profiles)
    for forecast in filter(None, (under.get("forecast") for _, under in audit["kinds"])):
        forecast["templates_met"] = history["catalogue"]["templates_met"]


def _akmc(tree: Node, t_corr: float) -> None:
    hot, calls = tree.pop("hot"), {"search_calls": tree.pop("deepening_calls")}
    tree["search_work"] = {"md_calls": hot.pop("calls")} | hot | calls | take(tree, "led_by")
    tree["harmonic"] = take(tree, "life warmth shallow_life departure entropy")
    if passage := tree.pop("passage"):
        tree["first_hop"] = take(passage, "path barrier prefactor")
        tree["decorrelation"] = {
            "remaining": max(t_corr - passage.get("rested", 0.0), 1e-9 * t_corr),
            "crossed_at": passage["arrival"],
            "crossings": passage["hops"],
        }
