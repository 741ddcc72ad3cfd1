"""Which of an app's metrics are shown as a round's loss and accuracy."""

import pytest

from hgc_fl.flower.following.metrics import ScoreReader


@pytest.mark.parametrize(
    ("metrics", "loss", "accuracy"),
    [
        ({"jaccard": 0.3, "accumulated": 0.4, "glossary": 2.0}, None, None),
        ({"loss_weight": 9, "val_loss": 2.0, "acc-std": 0.1, "testAccuracy": 0.5}, 2.0, 0.5),
        ({"top5_acc": 0.9, "Accuracy": 0.5, "aux_loss": 1.0, "loss": 3.0}, 3.0, 0.5),
        ({"accuracy": 87.5}, None, 0.875),
        ({"accuracy": 4200}, None, None),
    ],
)
def test_a_name_counts_by_its_whole_words(metrics, loss, accuracy):
    scores = ScoreReader().read({"evaluate": metrics})
    assert (scores.loss, scores.accuracy, scores.metrics) == (loss, accuracy, {"evaluate": metrics})


def test_an_accuracy_in_per_cent_stays_so_when_it_falls_below_one():
    reader = ScoreReader()
    assert [reader.read({"server": {"acc": x}}).accuracy for x in (50, 0.5)] == [0.5, 0.005]
