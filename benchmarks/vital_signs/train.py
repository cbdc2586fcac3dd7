"""Trains the pulse-shape network on ppg-bp, and writes its weights into the package.

Run with `python -m benchmarks.vital_signs.train`. Every figure for this network comes from
`cross_validate`, in which no person is on both sides of a split.
"""

import warnings
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold
from sklearn.neural_network import MLPRegressor

from benchmarks.vital_signs.report import data
from tests.support.inputs import recordings
from vital_signs.ppg.fingertip import FingertipPulse
from vital_signs.pressure import network, shape

FOLDS = 10
PENALTY = 100  # Heavy, because there are about as many weights as beats. Set once, not searched.


def load():
    """A row for each clean beat: whose it is, its features, their cuff reading. And everyone's."""
    people, features, pressures, everyone = [], [], [], {}
    for person, cuff, traces in recordings.ppg_bp(data() / "ppg-bp"):
        everyone[person] = cuff
        for trace in traces:
            finger = FingertipPulse()
            finger.add_samples(np.arange(len(trace)) / 1000, trace[:, None])
            clip = shape.upright(finger.channels(0)[1][0])
            for beat in [] if clip is None else shape.cut_beats(clip):
                people.append(person)
                features.append(shape.features(beat))
                pressures.append(cuff)
    return np.array(people), np.array(features), np.array(pressures, float), everyone


def train(features, pressures):
    logs = np.log(features)
    made = network.Network(logs.mean(axis=0), logs.std(axis=0), [])
    centre, scale = pressures.mean(axis=0), pressures.std(axis=0)
    model = MLPRegressor(
        hidden_layer_sizes=(35, 20), activation="tanh", solver="lbfgs", alpha=PENALTY, max_iter=300
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.set_params(random_state=0).fit(made.inputs(features), (pressures - centre) / scale)
    made.layers.extend(zip(model.coefs_[:-1], model.intercepts_[:-1], strict=True))
    made.layers.append((model.coefs_[-1] * scale, model.intercepts_[-1] * scale + centre))
    return made


def cross_validate(people, features, pressures):
    """For each person: the cuff, the network's median, and the mean of those it learnt from."""
    rows = []
    for learn, test in GroupKFold(FOLDS).split(features, groups=people):
        predicted = train(features[learn], pressures[learn]).predict(features[test])
        guess = pressures[learn][np.unique(people[learn], return_index=True)[1]].mean(axis=0)
        for person in np.unique(people[test]):
            own = people[test] == person
            rows.append((pressures[test][own][0], np.median(predicted[own], axis=0), guess))
    return np.array(rows).transpose(1, 0, 2)


def main():
    people, features, pressures, _ = load()
    source = "PPG-BP (Liang and others, 2018)"
    about = {"trained_on": source, "people": len(set(people)), "beats": len(people)}
    path = Path(network.__file__).with_name(network.WEIGHTS)
    path.write_text(train(features, pressures).to_json(**about))
    print(f"Wrote {path.name}: {about}")


if __name__ == "__main__":
    main()
