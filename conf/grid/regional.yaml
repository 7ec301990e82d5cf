name: regional
