"""Short ways to write a campaign."""

from concurrent.futures import Future

from helpers.running import scan_of, write_toml


def sample_scan(name, **settings):
    return scan_of(**{"readings": 3, "sample": {"name": name}, **settings})


def campaign_of(folder, *entries, bench="rosi", **scans):
    """An entry is a scan's name, or a dict that has one. Scans not given are of one point."""
    entries = [{"scan": each} if isinstance(each, str) else each for each in entries]
    for name in {entry["scan"] for entry in entries}:
        write_toml(folder / f"{name}.toml", scans.get(name) or sample_scan(name))
    listed = [entry | {"scan": f"{entry['scan']}.toml"} for entry in entries]
    return write_toml(
        folder / "campaign.toml", {"bench": str(bench), "out": "runs", "scans": listed}
    )


class Person:
    """An operator who notes each request, with what `look` sees at that moment."""

    def __init__(self, look=lambda: None):
        self.asked, self.seen, self._look = [], [], look

    def __call__(self, request):
        self.asked.append(request.text.partition(",")[0])
        self.seen.append(self._look())
        answer = Future()
        answer.set_result(None)
        return answer
