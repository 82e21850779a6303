# conda env create -f environment.yml && conda activate rfem-dolfinx && make demo
name: rfem-dolfinx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - slepc4py
  - python-gmsh
  - pyvista>=0.47
  - matplotlib-base
  - numba>=0.61,<0.69
  - numpy>=2
  - scipy
  - threadpoolctl>=3.5
  - tqdm
  - make
  - pip
