#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Geometry);

template <int d>
Stack<d> random_rotations(int n, Random& random, double kappa = 0) {
  Stack<d> stack(d, d * n);
  for (Eigen::Index i = 0; i < n; ++i) {
    stack.template middleCols<d>(d * i) = sample_langevin<d>(kappa, random);
  }
  return stack;
}

TYPED_TEST(Geometry, ProjectionAgreesWithTheSvdOnAwkwardBlocks) {
  constexpr int d = TypeParam::value;
  Random random(2);
  for (const double last : {1.0, 0.5, 1e-3, 1e-12, 0.0, -1e-12, -0.3, -0.69, -0.6999}) {
    for (const double size : {1e-150, 1e-8, 1.0, 1e40, 1e150}) {
      Translation<d> singular = Translation<d>::Constant(0.7);
      singular[0] = 1;
      singular[d - 1] = last;
      const Rotation<d> left = sample_langevin<d>(0, random);
      const Rotation<d> block = size * left * singular.asDiagonal() * sample_langevin<d>(0, random);
      EXPECT_LT((project_to_rotation<d>(block) - svd_projection<d>(block)).norm(), 1e-10)
          << last << ' ' << size;
    }
  }
}

TYPED_TEST(Geometry, AmbiguousBlocksStillGiveANearestRotation) {
  constexpr int d = TypeParam::value;
  Rotation<d> mirror = Rotation<d>::Identity();
  mirror(0, 0) = -1;
  for (const Rotation<d>& block :
       std::vector<Rotation<d>>{Rotation<d>::Zero(), Rotation<d>::Ones(), mirror}) {
    const Rotation<d> rotation = project_to_rotation<d>(block);
    EXPECT_TRUE(rotation.isUnitary(1e-12));
    EXPECT_NEAR(rotation.determinant(), 1, 1e-12);
    EXPECT_NEAR((rotation - block).norm(), (svd_projection<d>(block) - block).norm(), 1e-12);
  }
  EXPECT_REFUSED(InputError, project_to_rotation<d>(NAN * mirror), "not finite");
}

TYPED_TEST(Geometry, RoundingAtMostDoublesTheDistanceToAnyRotation) {
  constexpr int d = TypeParam::value;
  Random random(3);
  for (int trial = 0; trial < 2000; ++trial) {
    const Rotation<d> rotation = sample_langevin<d>(0, random);
    const Rotation<d> block =
        rotation + (trial % 20) / 10.0 * random.normal_vector<d * d>().reshaped(d, d);
    ASSERT_LE((project_to_rotation<d>(block) - rotation).norm(),
              2 * (block - rotation).norm() + 1e-14);
  }
}

TYPED_TEST(Geometry, RoundingResolvesTheReflection) {
  constexpr int d = TypeParam::value;
  Random random(4);
  const Stack<d> truth = random_rotations<d>(20, random);
  Stack<d> mirrored = 0.7 * truth;
  mirrored.row(0) *= -1;
  EXPECT_LT(rotation_orbit_distance<d>(truth, round_to_rotations<d>(mirrored)).distance, 1e-12);
}

TYPED_TEST(Geometry, OrbitDistancesArePseudometrics) {
  constexpr int d = TypeParam::value;
  Random random(5);
  for (int trial = 0; trial < 100; ++trial) {
    const Stack<d> x = random_rotations<d>(6, random, trial % 5);
    const Stack<d> y = random_rotations<d>(6, random, trial % 5);
    const Stack<d> z = random_rotations<d>(6, random, trial % 5);
    for (const auto orbit : {rotation_orbit_distance<d>, orthogonal_orbit_distance<d>}) {
      const double distance = orbit(x, y).distance;
      EXPECT_NEAR(distance, orbit(y, x).distance, 1e-12);
      EXPECT_NEAR(distance, orbit(x, sample_langevin<d>(0, random) * y).distance, 1e-12);
      EXPECT_LE(distance, orbit(x, z).distance + orbit(z, y).distance + 1e-12);
      EXPECT_LE(distance, (x - sample_langevin<d>(0, random) * y).norm());
      EXPECT_LT(orbit(x, x).distance, 1e-14);
    }
    EXPECT_LE(orthogonal_orbit_distance<d>(x, y).distance,
              rotation_orbit_distance<d>(x, y).distance + 1e-12);
  }
}

TYPED_TEST(Geometry, OrbitDistancesKeepTinyValuesAndTellReflectionsApart) {
  constexpr int d = TypeParam::value;
  Random random(6);
  const Stack<d> x = random_rotations<d>(50, random);
  const Rotation<d> turn = sample_langevin<d>(0, random);
  const Alignment<d> near = rotation_orbit_distance<d>(turn * x, (1 + 1e-11) * x);
  EXPECT_NEAR(near.distance, 1e-11 * x.norm(), 1e-14);
  EXPECT_TRUE(near.transform.isApprox(turn));
  Stack<d> mirrored = x;
  mirrored.row(0) *= -1;
  EXPECT_LT(orthogonal_orbit_distance<d>(x, mirrored).distance, 1e-13);
  EXPECT_NEAR(rotation_orbit_distance<d>(x, mirrored).distance, 2 * std::sqrt(50), 1e-9);
  EXPECT_REFUSED(InputError, rotation_orbit_distance<d>(x, turn), "width");
}

}  // namespace
}  // namespace specsync::testing
