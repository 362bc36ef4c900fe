"""Rewriting the parts of a page that lie between marker comments."""

import re


def _span(text, name):
    found = re.search(f"<!-- bench {name} -->\n(.*?)<!-- end {name} -->", text, re.DOTALL)
    if not found:
        raise ValueError(f"The page lacks <!-- bench {name} --> or <!-- end {name} -->.")
    return found.span(1)


def block_of(text, name):
    return text[slice(*_span(text, name))].strip()


def with_block(text, name, block):
    start, end = _span(text, name)
    return f"{text[:start]}\n{block}\n\n{text[end:]}"


def caption(section, records, failures):
    """The command, the date, the hardware and the versions behind a section's figures."""
    if not records:
        raise ValueError("Every measurement of the section failed.")

    def distinct(values):
        return " and ".join(sorted(set(map(str, values))))

    packages = dict.fromkeys(name for record in records for name in record["versions"])
    versions = ", ".join(
        f"{name} {distinct(r['versions'][name] for r in records if name in r['versions'])}"
        for name in packages
    )
    date, processor, cores = (
        distinct(r[k] for r in records) for k in ("date", "processor", "cores")
    )
    cores += " core" if cores == "1" else " cores"
    text = f"`make bench ONLY={section}`, {date}, on {cores} of {processor}. {versions}."
    return text + "".join(f" Failed, and left out: `{name}`." for name in failures)
