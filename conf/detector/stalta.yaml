name: stalta
