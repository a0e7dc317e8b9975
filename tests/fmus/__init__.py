"""Builds real FMUs of the tank in tank.c."""

import functools
import re
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy
import pytest

#: Name, attributes, and attributes of the value, in the order of the value references.
VARIABLES = [
    ("tank.level", 'initial="exact"', 'start="2" declaredType="Length"'),
    ("tank.T[1]", 'causality="output" initial="exact"', 'start="330" unit="K"'),
    ("der(tank.level)", "", 'derivative="{first}"'),
    ("der(tank.T[1])", "", 'derivative="{second}"'),
    ("valve", 'causality="input"', 'start="0.5"'),
    ("feed", 'causality="input"', 'start="10" unit="m³/h"'),
    ("tank.area", 'causality="parameter" variability="fixed"', 'start="8" unit="m2"'),
    ("Cv", 'causality="parameter" variability="fixed"', 'start="12.5"'),
    ("ripple", 'causality="parameter" variability="fixed"', 'start="0"'),
    ("outflow", 'causality="output"', 'unit="m³/h"'),
    ("tank.volume", "", ""),
]


def build(path, version=2, kinds=("ModelExchange",), fault="none", edit=lambda xml: xml, binary=None):
    """Write the FMU to `path`. `edit` may change its description, and `binary` may be another (name, content)."""
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", edit(description(version, kinds, fault)))
        archive.writestr(*binary or (f"binaries/{platform}/tank{fmpy.sharedLibraryExtension}", compiled(version)))
    return path


@functools.cache
def compiled(version):
    """Return the shared library. The standard's other functions are there, and do nothing."""
    if not (compiler := shutil.which("cc") or shutil.which("gcc")):
        pytest.skip("building an FMU needs a C compiler")
    headers, source = Path(fmpy.__file__).parent / "c-code", Path(__file__).with_name("tank.c")
    names = set(re.findall(r"TYPE\s+(fmi\d\w+);", (headers / f"fmi{version}Functions.h").read_text("utf-8")))
    missing = sorted(names - set(re.findall(r"(\w+)\(", source.read_text("utf-8"))))
    with tempfile.TemporaryDirectory() as folder:
        rest, library = Path(folder, "rest.c"), Path(folder, "tank.so")
        rest.write_text("".join(f"int {name}(void) {{ return 0; }}\n" for name in missing), "utf-8")
        options = ["-shared", "-fPIC", f"-DFMI={version}", "-I", headers, "-o", library]
        subprocess.run([compiler, *options, source, rest, "-lm"], check=True)
        return library.read_bytes()


def description(version, kinds, fault):
    fixed = 'causality="parameter" variability="fixed"'
    if version == 2:
        variables = [*VARIABLES, ("heat[1]", fixed, 'start="100"'), ("heat[2]", fixed, 'start="200"')]
        form = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>'
        head, more = f'fmiVersion="2.0" guid="{fault}" numberOfEventIndicators="0"', ""
        length = '<SimpleType name="Length"><Real unit="m"/></SimpleType>'
        structure = '<Outputs><Unknown index="2"/><Unknown index="10"/></Outputs>'
        structure += '<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>'
    else:
        variables, form = VARIABLES, '<Float64 name="{}" valueReference="{}" {} {}/>'
        head, length = f'fmiVersion="3.0" instantiationToken="{fault}"', '<Float64Type name="Length" unit="m"/>'
        more = f'<Float64 name="heat" valueReference="11" {fixed} start="100 200"><Dimension start="2"/></Float64>'
        more += '<Float64 name="time" valueReference="99" causality="independent"/>'
        structure = '<Output valueReference="1"/><Output valueReference="9"/>'
        structure += '<ContinuousStateDerivative valueReference="2"/><ContinuousStateDerivative valueReference="3"/>'
    listed = "\n".join(form.format(name, index, *rest) for index, (name, *rest) in enumerate(variables))
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription {head} modelName="Tank" variableNamingConvention="structured">
{"".join(f'<{kind} modelIdentifier="tank"/>' for kind in kinds)}
<UnitDefinitions><Unit name="m"/><Unit name="m2"/><Unit name="K"/><Unit name="m³/h"/></UnitDefinitions>
<TypeDefinitions>{length}</TypeDefinitions>
<DefaultExperiment startTime="0" stopTime="24" stepSize="0.1"/>
<ModelVariables>
{listed.format(first=3 - version, second=4 - version)}{more}
</ModelVariables>
<ModelStructure>{structure}</ModelStructure>
</fmiModelDescription>
"""
