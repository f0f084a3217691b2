"""Converts the boosted trees of format 1 to one model in LightGBM's text format.

That format had trees for each lead, as one array of nodes in which a leaf points at itself. Here
each tree is put below two splits on the lead, so that it adds nothing to the other leads.
"""

import io
from dataclasses import dataclass, field

import numpy as np

from windtune.arrays import Array
from windtune.models.features.fitted import Features
from windtune.models.learners.trees import TreesPredictor
from windtune.models.linear import Linear
from windtune.models.scaling import TargetScale

# What those trees saw: so many past steps, and so many known-ahead steps on each side of a lead.
_LAGS = 6
_CONTEXT = 2
_LAGS_BESIDE_RIDGE = 2
# The columns of `TreesPredictor.whole_steps`. The channels of the steps follow them.
_LEAD = 0
_BASE_FORECAST = 1
_CHANGES = range(2, 2 + _LAGS)  # the target's five latest, and their mean size


def from_nodes(
    content: bytes, features: Features, target: TargetScale, horizon: int
) -> tuple[str, TreesPredictor]:
    """The learner that now makes such trees, and a predictor that forecasts as they did."""
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        arrays = dict(stored)
    future = horizon if features.inputs.lead_steps else 0
    has_ridge = "path_kernel" in arrays
    if has_ridge:
        base_model = Linear(
            **{name: arrays[f"path_{name}"].tolist() for name in Linear.model_fields}
        )
    else:
        kernel = np.zeros(((1 + future) * features.own, horizon))
        base_model = Linear(lookback=1, kernel=kernel, bias=np.zeros(horizon))
    trees = []
    for place, offset in enumerate(arrays["offsets"]):
        columns = _new_columns(features, place, future, has_ridge=has_ridge)
        nodes = arrays[f"nodes_{place}"]
        constant = np.zeros(1, nodes.dtype)
        constant["value"] = offset
        trees.append(_for_one_lead(constant, 0, columns, place + 1))
        trees += [
            _for_one_lead(nodes, root, columns, place + 1) for root in arrays[f"roots_{place}"]
        ]
    width = _CHANGES.stop + (_LAGS + 2 * _CONTEXT + 1) * features.own
    predictor = TreesPredictor(
        settings={"lookback": _LAGS - 1, "context": _CONTEXT},
        target=target,
        features=features,
        base_model=base_model,
        boosters=[_model_text(trees, width)],
        whole_steps=True,
    )
    return "boosted_ridge" if has_ridge else "gradient_boosting", predictor


def _new_columns(features: Features, place: int, future: int, *, has_ridge: bool) -> list[int]:
    """Today's number for each input of the trees for the lead at this ``place``."""
    lags = _LAGS_BESIDE_RIDGE if has_ridge else _LAGS
    steps = list(range(_LAGS - lags, _LAGS))
    for near in range(max(place - _CONTEXT, 0), min(place + _CONTEXT + 1, future)):
        steps.append(_LAGS + _CONTEXT + near - place)
    width = features.own
    columns = [_CHANGES.stop + step * width + channel for step in steps for channel in range(width)]
    return [*columns, _BASE_FORECAST, *_CHANGES] if has_ridge else columns


@dataclass
class _Tree:
    """A tree as LightGBM lists it. A child is a split's number, or a leaf's number inverted."""

    split_feature: list[int] = field(default_factory=list)
    threshold: list[float] = field(default_factory=list)
    left_child: list[int] = field(default_factory=list)
    right_child: list[int] = field(default_factory=list)
    leaf_value: list[float] = field(default_factory=list)

    def add_leaf(self, value: float) -> int:
        self.leaf_value.append(float(value))
        return ~(len(self.leaf_value) - 1)

    def add_split(self, column: int, threshold: float) -> int:
        """Its children are to be set."""
        self.split_feature.append(column)
        self.threshold.append(float(threshold))
        self.left_child.append(0)
        self.right_child.append(0)
        return len(self.threshold) - 1

    def add_nodes(self, nodes: Array, root: int, columns: list[int]) -> int:
        node = nodes[root]
        if node["left"] == root:
            return self.add_leaf(node["value"])
        split = self.add_split(columns[node["column"]], node["threshold"])
        self.left_child[split] = self.add_nodes(nodes, node["left"], columns)
        self.right_child[split] = self.add_nodes(nodes, node["right"], columns)
        return split


def _for_one_lead(nodes: Array, root: int, columns: list[int], lead: int) -> _Tree:
    tree = _Tree()
    earlier = tree.add_split(_LEAD, lead - 0.5)
    later = tree.add_split(_LEAD, lead + 0.5)
    tree.left_child[earlier] = tree.add_leaf(0)
    tree.right_child[earlier] = later
    tree.left_child[later] = tree.add_nodes(nodes, root, columns)
    tree.right_child[later] = tree.add_leaf(0)
    return tree


def _model_text(trees: list[_Tree], width: int) -> str:
    lines = ["tree", "version=v4", "num_class=1", "label_index=0", "objective=regression"]
    lines.append(f"max_feature_idx={width - 1}")
    lines.append("feature_names=" + " ".join(f"Column_{column}" for column in range(width)))
    lines.append("feature_infos=" + " ".join(["none"] * width))
    for number, tree in enumerate(trees):
        lines += ["", f"Tree={number}", f"num_leaves={len(tree.leaf_value)}", "num_cat=0"]
        lines += [f"{name}={' '.join(map(repr, values))}" for name, values in vars(tree).items()]
    return "\n".join([*lines, "", "end of trees", ""])
