import pytest
from torch import nn

from torch_l0pen import select_parameters
from torch_l0pen.model.companions import guess_row_companions, row_companions


class Zoo(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(10, 8), nn.Linear(8, 10)
        self.head.weight = self.embed.weight
        self.conv, self.norm = nn.Conv1d(8, 8, 3), nn.LayerNorm((8, 8))
        self.attention, self.lstm = nn.MultiheadAttention(8, 2, add_bias_kv=True), nn.LSTM(8, 8)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            {},
            "conv.weight attention.in_proj_weight attention.out_proj.weight "
            "lstm.weight_ih_l0 lstm.weight_hh_l0",
        ),
        ({"exclude": ["attention", nn.LSTM]}, "conv.weight"),
        ({"include": ["Conv1d", "*_hh_*"]}, "conv.weight lstm.weight_hh_l0"),
        ({"include": "head"}, "embed.weight"),
        ({"include": "conv.*"}, "conv.weight"),
        ({"include": "conv.bias"}, "conv.bias"),
    ],
)
def test_selection(arguments, expected):
    assert list(select_parameters(Zoo(), **arguments)) == expected.split()


def test_a_misspelt_pattern_is_named():
    with pytest.raises(ValueError, match="'cnov' matches no weight"):
        select_parameters(Zoo(), "cnov")


def test_norms_are_paired_by_data_flow_not_by_order():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b = nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 1, bias=False)
            self.norm_a, self.norm_sum = nn.BatchNorm2d(4), nn.BatchNorm2d(4)

        def forward(self, x):
            return self.norm_sum(x + self.b(self.norm_a(self.a(x))))

    net = Net()
    found = row_companions(net)
    assert list(map(id, found[net.a.weight])) == [
        id(p) for p in (net.a.bias, net.norm_a.weight, net.norm_a.bias)
    ]
    assert net.b.weight not in found


def test_no_bias_is_guessed_in_a_model_without_biases():
    model = nn.Sequential(nn.Linear(4, 4, False), nn.Linear(4, 4, False), nn.RMSNorm(4))
    assert guess_row_companions(list(model.parameters())) == {}
