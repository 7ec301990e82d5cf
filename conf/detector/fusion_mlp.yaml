name: fusion_mlp
