"""What an operator sees of a cluster: its metrics and its events."""

import re
import urllib.request


def scrape(cluster):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{cluster.url}/metrics") as reply:
        assert reply.headers["content-type"].startswith("text/plain; version=0.0.4")
        return reply.read().decode()


def metric(cluster, name, **labels):
    """The sum of the samples that have the labels."""
    samples = re.findall(rf"^drover_{name}(\{{.*\}})? (\S+)$", scrape(cluster), re.MULTILINE)
    return sum(float(value) for own, value in samples if all(f'{key}="{text}"' in own for key, text in labels.items()))


def story(cluster, name):
    return "".join(f"{each['job']}: {'warning: ' * each['warning']}{each['message']}\n"
                   for each in cluster.json("volume", "events", name))
