"""The pulse-shape network: 21 features, hidden layers of 35 and 20, two pressures.

`python -m benchmarks.vital_signs.train` makes its weights.
"""

import functools
import json
from dataclasses import dataclass
from importlib import resources

import numpy as np

from vital_signs.reading import Samples

FORMAT_VERSION = 1
WEIGHTS = "network.json"
MAX_DEVIATIONS = 4  # A feature further than this from the training set's is held there.


@dataclass(frozen=True)
class Network:
    centre: Samples  # Of the features' logarithms.
    scale: Samples
    layers: list[tuple[Samples, Samples]]  # Weights and biases; the last layer gives mmHg.

    def inputs(self, features: Samples) -> Samples:
        standard = (np.log(features) - self.centre) / self.scale
        return np.asarray(standard.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS))

    def predict(self, features: Samples) -> Samples:
        """Systolic and diastolic for each row of features."""
        values = self.inputs(features)
        for weights, biases in self.layers[:-1]:
            values = np.tanh(values @ weights + biases)
        return np.asarray(values @ self.layers[-1][0] + self.layers[-1][1])

    def to_json(self, **about: object) -> str:
        arrays = {"centre": self.centre, "scale": self.scale, "layers": self.layers}
        fields = {"version": FORMAT_VERSION, **about, **arrays}
        return json.dumps(fields, default=lambda array: array.round(5).tolist()) + "\n"


@functools.cache
def shipped() -> Network:
    fields = json.loads(resources.files(__package__).joinpath(WEIGHTS).read_text())
    if fields["version"] != FORMAT_VERSION:
        raise ValueError(f"{WEIGHTS} is version {fields['version']}, not {FORMAT_VERSION}")
    layers = [(np.array(weights), np.array(biases)) for weights, biases in fields["layers"]]
    return Network(np.array(fields["centre"]), np.array(fields["scale"]), layers)
