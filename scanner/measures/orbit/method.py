"""How the orbits of a stored job were classified, in sentences for a paper."""

from scanner.common.tables import Table
from scanner.common.wording import is_flow


def describe_method(job: Table) -> str:
    settings, of_flow = job["orbit"], is_flow(job["model"])
    steps = "samplings" if of_flow else "steps"
    sentences = [
        f"Each orbit was followed through a transient of {settings['transient']} {steps} and then "
        f"for {settings['samples']} more, unless it settled on a cycle earlier or diverged (beyond "
        f"{settings['escape']:g})."
    ]
    if "follow" in settings:
        sentences.append(
            f"Going {settings['direction']} along {settings['follow']}, each orbit began where the "
            "previous one stood after its transient."
        )
    if "order" in job["model"]:
        sentences.append(
            "After the transient, the fading pull of the initial state was removed by stages. A "
            f"period of up to {settings['max_period']} is that of the orbit's limit, and was "
            "accepted only if Newton's method solved the limit's equations beside the orbit, and "
            "its characteristic equation had no root outside the unit circle."
        )
    elif "seed" not in job:  # under noise there are no cycles
        sentences.append(
            f"A period of up to {settings['max_period']} was accepted only if Newton's method "
            "confirmed the cycle, none of its multipliers lay outside the unit circle, and the "
            "orbit tended to it."
        )
    sentences.append(
        f"Other orbits were classified by their largest Lyapunov exponent (natural logarithm, per "
        f"{'unit of time' if of_flow else 'step'}), which was found from a tangent vector with "
        "automatic differentiation (Benettin et al. 1980, doi:10.1007/BF02128236) as a weighted "
        "Birkhoff average (Das et al. 2017, doi:10.1088/1361-6544/aa84c2)."
    )
    if retries := settings["retries"]:
        sentences.append(
            f"Orbits in doubt were sampled further, in windows of doubling length (retries = "
            f"{retries})."
        )
    return " ".join(sentences)
