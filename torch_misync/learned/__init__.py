"""A network that predicts edge weights for the layer. Private, but for `nn.EdgeTrustNet`."""
