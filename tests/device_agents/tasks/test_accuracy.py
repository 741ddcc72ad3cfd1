"""An accuracy is right or absent."""

import pytest

torch = pytest.importorskip("torch")
F = torch.nn.functional

from device_agents.tasks.torch_accuracy import accuracy_of  # noqa: E402

torch.manual_seed(0)
SCORES, LOGITS, BITS = torch.randn(40, 3), torch.randn(40, 1), torch.randint(2, (40,))
LABELS, STEPS, TOKENS_NOTE = (
    torch.randint(3, (40,)),
    torch.randn(40, 3, 3),
    torch.randint(3, (40, 3)),
)
PADDED = TOKENS_NOTE.masked_fill(torch.rand(40, 3) < 0.3, -100)


def flat(loss):
    return lambda output, target: loss(output.reshape(target.shape), target.float())


def by_hand(output, target):
    p = output[:, 0].clamp(1e-6, 1 - 1e-6)
    return -(target * p.log() + (1 - target) * (1 - p).log()).mean()


BINARY = (LOGITS[:, 0] > 0) == BITS
CASES = {
    "logits": (SCORES, LABELS, F.cross_entropy, SCORES.argmax(1) == LABELS),
    "log-softmax": (SCORES.log_softmax(1), LABELS, F.nll_loss, SCORES.argmax(1) == LABELS),
    "one logit": (LOGITS, BITS, flat(F.binary_cross_entropy_with_logits), BINARY),
    "sigmoid": (LOGITS.sigmoid(), BITS, flat(F.binary_cross_entropy), BINARY),
    "sigmoid by hand": (LOGITS.sigmoid(), BITS, by_hand, BINARY),
    "squares": (LOGITS[:, 0] + 0.5, BITS, flat(F.mse_loss), BINARY),
    "hinge": (LOGITS, BITS, flat(lambda o, t: (1 - o * (2 * t - 1)).relu().mean()), BINARY),
    "classes first": (STEPS, TOKENS_NOTE, F.cross_entropy, STEPS.argmax(1) == TOKENS_NOTE),
    "classes last, padded": (
        STEPS,
        PADDED,
        lambda o, t: F.cross_entropy(o.flatten(0, 1), t.flatten()),
        (STEPS.argmax(2) == PADDED)[PADDED >= 0],
    ),
    "distances": (SCORES, LABELS, lambda o, t: F.cross_entropy(-o, t), None),
    "whole regression targets": (LOGITS, LABELS, flat(F.mse_loss), None),
    "no use of labels": (SCORES, LABELS, lambda o, _: o.square().mean(), None),
    "several labels": (SCORES, TOKENS_NOTE % 2, flat(F.binary_cross_entropy_with_logits), None),
    "a tuple": ((SCORES, SCORES), LABELS, F.cross_entropy, None),
    "not numbers": (SCORES * torch.nan, LABELS, F.cross_entropy, None),
}


@pytest.mark.parametrize("case", CASES)
def test_accuracy(case):
    output, target, loss, right = CASES[case]
    expected = None if right is None else pytest.approx(right.double().mean().item())
    assert accuracy_of(output, target, int(target.max()) + 1, loss) == expected
