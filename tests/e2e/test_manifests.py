"""What can be checked of deploy/ without a cluster."""

import os
import re

import pytest
import yaml
from kubernetes import client as models

from kubelet import capability
from processes import BIN, ROOT, run

FOLDER = ROOT / "deploy/kubernetes"
SCALARS = {"str": str, "int": int, "bool": bool, "object": (str, int)}
# Custom resources are not among the client's models: each kind's required fields, and its others.
CUSTOM = {"VolumeSnapshotClass": ({"driver", "deletionPolicy"}, {"parameters"}), "VolumeSnapshot": ({"spec"}, set())}


@pytest.fixture(scope="module")
def installed():
    return list(yaml.safe_load_all(run("kubectl", "kustomize", FOLDER).stdout))


def built(value, kind):
    """The client's models are generated from Kubernetes' OpenAPI schemas. They refuse a missing required field."""
    if kind in SCALARS:
        assert isinstance(value, SCALARS[kind]), f"{value!r} is not {kind}"
        return value
    if match := re.fullmatch(r"list\[(.*)]", kind):
        assert isinstance(value, list)
        return [built(each, match[1]) for each in value]
    if match := re.fullmatch(r"dict\(str, (.*)\)", kind):
        return {key: built(each, match[1]) for key, each in value.items()}
    model = getattr(models, kind)
    names = {key: name for name, key in model.attribute_map.items()}
    assert set(value) <= set(names), f"{kind} has no {set(value) - set(names)}"
    return model(**{names[key]: built(each, model.openapi_types[names[key]]) for key, each in value.items()})


def test_every_object_fits_its_schema(installed):
    examples = [each for path in FOLDER.glob("examples/*.yaml") for each in yaml.safe_load_all(path.read_text())]
    listed = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
    assert {path.name for path in FOLDER.glob("*.yaml")} == {"kustomization.yaml", *listed}
    for thing in installed + examples:
        assert thing["apiVersion"].rpartition("/")[2] == "v1"
        if thing["kind"] in CUSTOM:
            required, others = CUSTOM[thing["kind"]]
            assert required <= set(thing) - {"apiVersion", "kind", "metadata"} <= required | others
        else:
            built(thing, f"V1{thing['kind']}")
    for wrong in ({"containers": [{"name": "x", "imag": "y"}]}, {"containers": [{"image": "y"}]},
                  {"containers": [], "hostPID": "yes"}):
        with pytest.raises((AssertionError, ValueError)):
            built(wrong, "V1PodSpec")


def test_every_flag_is_one_that_the_program_takes(installed):
    pods = [each["spec"]["template"]["spec"] for each in installed if "template" in each.get("spec", {})]
    ours = [(pod, each) for pod in pods for each in pod["containers"] if each["image"].startswith("drover:")]
    assert len(ours) == 4
    for pod, container in ours:
        variables = {each["name"]: "127.0.0.1" for each in container.get("env", [])}
        program, *words = (re.sub(r"\$\((\w+)\)", lambda match: variables[match[1]], word)
                           for word in container["command"])
        # The flags are parsed, with their values, before --help is acted on.
        usage = run(BIN / program, *words, "--help").stdout + run(BIN / program, "--help").stdout
        assert all(re.search(rf"{word.partition('=')[0]}\b", usage) for word in words if word.startswith("-"))
        assert "livenessProbe" in container
        assert {each["name"] for each in container["volumeMounts"]} <= {each["name"] for each in pod["volumes"]}


def test_the_driver_takes_the_classes(installed, driver):
    classes = {each["kind"]: each for each in installed
               if each["kind"].endswith("Class") and each["metadata"]["name"] == "drover"}
    name = driver.GetPluginInfo().name
    assert classes["StorageClass"]["provisioner"] == classes["VolumeSnapshotClass"]["driver"] == name
    driver.create("vol", access=capability(), **classes["StorageClass"]["parameters"])
    assert driver.snapshot("vol", "snap", **classes["VolumeSnapshotClass"]["parameters"])


def test_the_image_installs_every_library_that_the_programs_link():
    listed = set((ROOT / "deploy/Containerfile").read_text().split())
    needed = {name for program in BIN.iterdir()
              for name in re.findall(r"NEEDED.*\[(.*)]", run("readelf", "-d", program).stdout)}
    if os.environ.get("DROVER_SANITIZE"):
        pytest.skip("a build with a sanitizer links other libraries")
    for library in needed:
        assert {line.partition(":")[0]
                for line in run("dpkg-query", "--search", f"*/{library}").stdout.splitlines()} & listed, library
